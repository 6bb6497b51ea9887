"""Touching objects and kept topology: python -m benchmarks.instances --data DIR."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from skimage import feature, filters, segmentation

import torch_rdlse as rd
from torch_rdlse import io

from .solver import Method, grid, nuclei, otsu
from .support.common import race, table, verdict
from .support.scenes import disk_and_box

Sample = tuple[np.ndarray, np.ndarray, np.ndarray]  # image, seeds, instances


def samples(data: Path, split: str) -> list[Sample]:
    """A seed is the pixel deepest within its nucleus."""
    found, paths = [], io.list_images(data / "nuclei" / split / "instances")
    for (image, _), path in zip(nuclei(data, split, noisy=False), paths, strict=True):
        truth = io.read(path, labels=True).pixels[0].astype(np.int32)
        seeds = np.zeros_like(truth)
        for label, box in enumerate(ndimage.find_objects(truth), 1):
            if box:
                depth = ndimage.distance_transform_edt(np.pad(truth[box] == label, 1))[1:-1, 1:-1]
                seeds[box][np.unravel_index(depth.argmax(), depth.shape)] = label
        found.append((image, seeds, truth))
    return found


def precision(found: np.ndarray, truth: np.ndarray) -> float:
    """TP / (TP + FP + FN), as a mean over the IoU thresholds 0.5 to 0.95."""
    ours, theirs = (segmentation.relabel_sequential(x)[0].ravel() for x in (found, truth))
    shape = (ours.max() + 1, theirs.max() + 1)
    both = np.bincount(ours * shape[1] + theirs, minlength=shape[0] * shape[1]).reshape(shape)
    ious = (both / (both.sum(0) + both.sum(1, keepdims=True) - both).clip(1))[1:, 1:]
    hits = np.array([(ious > threshold).sum() for threshold in np.linspace(0.5, 0.95, 10)])
    return float(np.mean(hits / (sum(ious.shape) - hits))) if sum(ious.shape) else 1.0


def distance_watershed(
    image: np.ndarray,
    seeds: Any,
    sigma: float,
    apart: int = 0,
    smooth: float = 0,
    compactness: float = 0,
) -> np.ndarray:
    mask = ndimage.binary_fill_holes(otsu(image, sigma))
    depth = filters.gaussian(ndimage.distance_transform_edt(mask), smooth)
    if seeds is None:
        peaks = feature.peak_local_max(depth * mask, apart, threshold_abs=1, exclude_border=False)
        seeds = np.zeros(mask.shape, int)
        seeds[*peaks.T] = np.arange(1, len(peaks) + 1)
    return segmentation.watershed(-depth, seeds, mask=mask, compactness=compactness)


def ours(image: np.ndarray, seeds: Any) -> np.ndarray:
    if seeds is not None and not seeds.any():
        return seeds
    return rd.segment_instances(image, seeds, channel_axis=0).mask


def score(method: Method, split: list[Sample], seeded: bool) -> float:
    return float(np.mean([precision(method(x, s if seeded else None), t) for x, s, t in split]))


def _coarse(truth: np.ndarray) -> np.ndarray:
    """The true objects as a network of stride 4 might draw them."""
    return truth[2::4, 2::4].repeat(4, 0).repeat(4, 1)


def _blocky_labels(test: list[Sample]) -> str:
    def by_layer(layer: rd.Refine, labels: np.ndarray, image: np.ndarray) -> np.ndarray:
        batch = torch.tensor(labels)[None], torch.tensor(image)[None]
        return layer.instances(*batch)[0].numpy()

    runs: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
        "blocky true labels": lambda labels, image: labels,
        "instances, version 1": partial(by_layer, rd.Refine.pretrained(version=1)),
        "version 2": partial(by_layer, rd.Refine.pretrained(version=2)),
        "version 3": partial(by_layer, rd.Refine.pretrained(version=3)),
        "refine_mask": lambda labels, image: rd.refine_mask(labels, image, channel_axis=0).mask,
    }
    scores = (
        np.mean([precision(run(_coarse(t), x), t) for x, _, t in test]) for run in runs.values()
    )
    return table(list(runs), [[f"{x:.3f}" for x in scores]])


def masks(data: Path) -> str:
    val, test, rows = samples(data, "val"), samples(data, "test"), []
    for seeded, target in ((True, 0.1), (False, 0.06)):
        on_val, apart = partial(score, split=val, seeded=seeded), (0,) if seeded else (3, 5, 8)
        plain = max(
            grid(distance_watershed, sigma=(0, 0.5, 1), smooth=(0, 1, 2), apart=apart), key=on_val
        )
        compact = max(grid(plain, compactness=(0.03, 0.1, 0.3, 1, 3)), key=on_val)
        scores = [score(method, test, seeded) for method in (plain, compact, ours)]
        leads = (f"{scores[2] - x:.3f} (≥ {target})" for x in scores[:2])
        rows.append([seeded, *(f"{x:.3f}" for x in scores), *leads])
    header = ["seeds", "watershed", "compact", "`segment_instances`", "lead", "over compact"]
    return f"{table(header, rows)}\n{_blocky_labels(test)}"


def _disks(count: int) -> np.ndarray:
    random, centres = np.random.default_rng(0), np.ones((2048, 2048), bool)
    centres[*random.integers(2048, size=(2, count))] = False
    return (ndimage.distance_transform_edt(centres) < 10) + random.normal(0, 0.1, centres.shape)


def times() -> str:
    runs = {str(count): partial(rd.segment_instances, _disks(count)) for count in (20, 2000)}
    few, many = race(runs, rounds=2).values()
    rows = [
        ["2,000 objects against 20, in 2048²", f"{many:.2f}", verdict(many / few, 2, at_most=True)]
    ]
    for size, ndim in ((512, 2), (96, 3)):
        image, _, start = disk_and_box(size, ndim=ndim)
        run = partial(rd.segment, image, rd.GAC(), init=start, max_steps=300, tolerance=None)
        kept, plain = race(
            {str(x): partial(run, keep_topology=x) for x in (True, False)}, rounds=2
        ).values()
        rows.append(
            [
                f"kept topology against plain, {ndim}D",
                f"{kept:.2f}",
                verdict(kept / plain, 2, at_most=True),
            ]
        )
    return table(["", "seconds", "ratio"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="holds the folder nuclei; without it, only times")
    parser.add_argument("--untimed", action="store_true", help="only score")
    arguments = parser.parse_args()
    if arguments.data:
        print(masks(arguments.data), flush=True)
    if not arguments.untimed:
        print(times())


if __name__ == "__main__":
    main()
