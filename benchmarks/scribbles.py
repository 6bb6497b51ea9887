"""``segment_scribbles`` against its peers: python -m benchmarks.scribbles --data DIR."""

import argparse
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
from skimage import filters, segmentation

import torch_rdlse as rd
from torch_rdlse import io

from .solver import Method, grid
from .support.common import table
from .support.datasets import VOID, labelled

_THICK = (5.0, 1.0, 1.0)  # cardiac's slices; its files' spacing is nominal


class Sample(NamedTuple):
    image: np.ndarray  # (*S, C), in 0..255
    strokes: np.ndarray  # labels from 1; 0 is unmarked
    truth: np.ndarray  # labels from 0


def samples(data: Path, name: str, kind: str, split: str) -> list[Sample]:
    found = []
    for image, truth, stem in labelled(data, name, split):
        (path,) = (data / name / split / kind).glob(f"{stem}.*")
        marks = io.read(path, labels=True).pixels[0].astype(np.int32)
        strokes = np.where(marks == VOID, 0, marks + 1)
        found.append(Sample(image[0].movedim(0, -1).contiguous().numpy(), strokes, truth.numpy()))
    return found


def ours(image: np.ndarray, strokes: np.ndarray) -> np.ndarray:
    spacing = _THICK if strokes.ndim == 3 else None
    return rd.segment_scribbles(image, strokes, channel_axis=-1, spacing=spacing).mask


def grabcut(
    image: np.ndarray, strokes: np.ndarray, rounds: int, from_watershed: bool
) -> np.ndarray:
    likely = watershed(image, strokes, 1) == 2 if from_watershed else False
    unmarked = np.where(likely, cv2.GC_PR_FGD, cv2.GC_PR_BGD)
    mask = np.select([strokes == 1, strokes == 2], [cv2.GC_BGD, cv2.GC_FGD], unmarked).astype("u1")
    cv2.setRNGSeed(0)
    cv2.grabCut(image.astype("u1"), mask, None, None, None, rounds, cv2.GC_INIT_WITH_MASK)  # type: ignore[call-overload]
    return 1 + mask % 2


def watershed(
    image: np.ndarray, strokes: np.ndarray, sigma: float, compactness: float = 0
) -> np.ndarray:
    if strokes.ndim == 3:  # every slice has its strokes
        return np.stack(
            [watershed(*x, sigma, compactness) for x in zip(image, strokes, strict=True)]
        )
    smooth = filters.gaussian(image, sigma, channel_axis=-1)
    slope = np.sqrt(np.square(np.gradient(smooth, axis=(0, 1))).sum((0, -1)))
    return segmentation.watershed(slope, strokes, compactness=compactness).clip(1)


def random_walker(image: np.ndarray, strokes: np.ndarray, beta: float, sigma: float) -> np.ndarray:
    if strokes.ndim == 3:
        return np.stack([random_walker(*x, beta, sigma) for x in zip(image, strokes, strict=True)])
    names = np.unique(strokes[strokes > 0])
    if len(names) < 2:
        return np.full_like(strokes, names.max(initial=1))
    smooth = filters.gaussian(image / 255, sigma, channel_axis=-1)
    ranks = np.where(strokes > 0, np.searchsorted(names, strokes) + 1, 0)
    with warnings.catch_warnings(action="ignore"):
        return names[segmentation.random_walker(smooth, ranks, beta, "bf", channel_axis=-1) - 1]


def score(method: Method, split: list[Sample]) -> tuple[float, float]:
    """The mean IoU of a mask, or the mean Dice over several; and the mean seconds."""
    scores, seconds = [], 0.0
    for image, strokes, truth in split:
        began = time.perf_counter()
        found = method(image, strokes) - 1
        seconds += time.perf_counter() - began
        for label in range(1, 4 if truth.ndim == 3 else 2):
            ours, theirs = (found == label) & (truth != VOID), truth == label
            iou = (ours & theirs).sum() / max((ours | theirs).sum(), 1)
            scores.append(2 * iou / (1 + iou) if truth.ndim == 3 else iou)
    return 100 * float(np.mean(scores)), seconds / len(split)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="holds grabcut and cardiac")
    data, rows = parser.parse_args().data, []
    for name, kind in (
        ("grabcut", "scribbles"),
        ("grabcut", "few_scribbles"),
        ("cardiac", "scribbles"),
    ):
        val, test = (samples(data, name, kind, split) for split in ("val", "test"))
        volumes = name == "cardiac"
        grids = {
            "GrabCut": []
            if volumes
            else grid(grabcut, rounds=(1, 4), from_watershed=(False, True)),
            "random walker": grid(
                random_walker,
                beta=(30, 130, 500, 2000) if volumes else (500, 3000),
                sigma=(0, 1) if volumes else (0,),
            ),
            "watershed": grid(
                watershed, sigma=(0.5, 1, 2), compactness=(0, 0.1, 1) if volumes else (0,)
            ),
            "`segment_scribbles`": [ours],
        }
        row = [f"{name}, {kind}"]
        for methods in grids.values():
            if len(methods) > 1:
                methods = [max(methods, key=lambda method: score(method, val)[0])]
            row.append("{:.1f} ({:.2f} s)".format(*score(methods[0], test)) if methods else "")
        rows.append(row)
    print(table(["IoU; Dice for cardiac", *grids], rows))


if __name__ == "__main__":
    main()
