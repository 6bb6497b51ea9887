"""``segment`` against thresholds and other contours: python -m benchmarks.solver --data DIR."""

import argparse
import itertools
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage
from skimage import filters, segmentation

import torch_rdlse as rd
from torch_rdlse.io import list_images, read

from .support.common import table
from .support.datasets import labelled
from .support.peers import itk_gac
from .support.scenes import iou

Samples = list[tuple[np.ndarray, np.ndarray]]
Method = Callable[..., np.ndarray]


def nuclei(data: Path, split: str, *, noisy: bool) -> Samples:
    """(C, H, W) images and masks. A noisy image is grey, scaled to 0..1, plus noise of σ = 0.2."""
    random, samples = np.random.default_rng(0), []
    for path in list_images(data / "nuclei" / split / "images"):
        image = read(path).pixels.astype(np.float32)
        if noisy:
            grey = image.mean(0, keepdims=True)
            image = (grey - grey.min()) / (np.ptp(grey) or 1) + random.normal(0, 0.2, grey.shape)
        samples.append((image, read(path.parents[1] / "masks" / path.name).pixels[0] > 0))
    return samples


def otsu(image: np.ndarray, sigma: float) -> np.ndarray:
    """The smaller phase of the blurred grey image."""
    grey = filters.gaussian(image.mean(0), sigma)
    bright = grey > filters.threshold_otsu(grey)
    return bright if bright.mean() <= 0.5 else ~bright


def _dark_objects(image: np.ndarray, sigma: float) -> np.ndarray:
    """The blurred grey image in 0..1, turned so that its smaller phase is the dark one."""
    grey = filters.gaussian(image.mean(0), sigma)
    grey = (grey - grey.min()) / (np.ptp(grey) or 1)
    return 1 - grey if (grey > filters.threshold_otsu(grey)).mean() <= 0.5 else grey


def li(image: np.ndarray, sigma: float) -> np.ndarray:
    grey = 1 - _dark_objects(image, sigma)
    return grey > filters.threshold_li(grey, tolerance=1e-3)


def sauvola(image: np.ndarray, sigma: float, window: int, k: float) -> np.ndarray:
    grey = _dark_objects(image, sigma)
    return grey < filters.threshold_sauvola(grey, window, k, r=0.5)


def grid(function: Method, **values: Iterable[Any]) -> list[Method]:
    """The function at every combination of these values."""
    settings = (dict(zip(values, x, strict=True)) for x in itertools.product(*values.values()))
    return [partial(function, **setting) for setting in settings]


def _score(method: Method, samples: list[Any]) -> float:
    return float(np.mean([iou(method(*inputs), mask) for *inputs, mask in samples]))


def _tuned(methods: list[Method], val: list[Any], test: list[Any]) -> float:
    return _score(max(methods, key=lambda method: _score(method, val)), test)


def thresholds(data: Path) -> str:
    sigmas, rows = (0, 0.5, 1, 1.5, 2, 3), []
    peers = {
        "Otsu": grid(otsu, sigma=sigmas),
        "Li": grid(li, sigma=sigmas),
        "Sauvola": grid(sauvola, sigma=(0, 1, 2), window=(31, 61, 121), k=(0.05, 0.1, 0.2, 0.3)),
    }
    for noisy in (False, True):
        val, test = (nuclei(data, split, noisy=noisy) for split in ("val", "test"))
        scores = [_tuned(methods, val, test) for methods in peers.values()]
        start, ours = (
            _score(lambda x, n=steps: rd.segment(x, channel_axis=0, max_steps=n).mask, test)
            for steps in (0, 5000)
        )
        cells = (f"{100 * score:.1f}" for score in (*scores, start, ours, ours - max(scores)))
        rows.append(["noise of σ = 0.2" if noisy else "clean", *cells])
    return table(["IoU", *peers, "`segment`'s start", "`segment`", "lead (≥ 3)"], rows)


def _started(data: Path, name: str, split: str, kind: str) -> list[Any]:
    """Images in 0..1; a box around the truth or a seed at its deepest point; and the truth."""
    samples = []
    for image, labels, _ in labelled(data, name, split)[:: 3 if name == "fetal_head" else 2]:
        grey, truth = image[0, 0].numpy(), labels.numpy() > 0
        if kind == "box":
            start = np.zeros_like(truth)
            (box,) = ndimage.find_objects(truth.view(np.uint8))
            start[tuple(slice(max(x.start - 2, 1), x.stop + 2) for x in box)] = True
        else:
            centre = np.unravel_index(ndimage.distance_transform_edt(truth).argmax(), truth.shape)
            start = rd.disk(truth.shape, [*map(float, centre)], 3.5).numpy() > 0
        samples.append(((grey - grey.min()) / np.ptp(grey), start, truth))
    return samples


def _ours(image: np.ndarray, start: np.ndarray, model: Any, steps: int) -> np.ndarray:
    """A contour is stopped after so many steps, as scikit-image's is, so it must not jump ahead."""
    dt1: Any = model and rd.RDLSE(model, steps).weights(ndim=image.ndim)["dt1"]
    return rd.segment(image, model, init=start, max_steps=steps, dt1=dt1).mask


def _scikit_image(
    image: np.ndarray, start: np.ndarray, balloon: float, alpha: float, steps: int
) -> np.ndarray:
    edge = segmentation.inverse_gaussian_gradient(image, alpha, 1.5)
    run = segmentation.morphological_geodesic_active_contour
    return run(edge, steps, start, balloon=balloon) > 0


def contours(data: Path) -> str:
    rows = []
    for name, kind in itertools.product(("fetal_head", "hippocampus"), ("box", "seed")):
        val, test = (_started(data, name, split, kind) for split in ("val", "test"))
        sign, far = -1 if kind == "box" else 1, 1 if name == "hippocampus" else 3
        models = [rd.GAC(0.5 * sign, threshold=threshold) for threshold in (0.5, 1, 2)]
        steps = [far * n for n in (20, 60, 150)]
        grids = {
            "the start": [lambda image, start: start],
            "`segment`": grid(_ours, model=[None], steps=[5000]),
            "with `GAC`": grid(_ours, model=models, steps=steps),
            "scikit-image": grid(
                _scikit_image,
                balloon=[sign],
                alpha=(100, 1000),
                steps=[far * n for n in (3, 8, 20)],
            ),
            "SimpleITK": grid(itk_gac, balloon=[sign], cut=(0.02, 0.05, 0.1), iterations=steps),
        }
        scores = (f"{100 * _tuned(methods, val[:8], test):.1f}" for methods in grids.values())  # type: ignore[arg-type]
        rows.append([f"{name}, {kind}", *scores])
    return table(["IoU", *grids], rows)


def main() -> None:
    sections = {section.__name__: section for section in (thresholds, contours)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}")
    parser.add_argument("--data", type=Path, required=True, help="holds one folder for each set")
    arguments = parser.parse_args()
    for name in arguments.sections or sections:
        print(sections[name](arguments.data), flush=True)


if __name__ == "__main__":
    main()
