"""``segment`` against simple baselines on nuclei: python -m benchmarks.solver --data DIR."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from skimage.filters import gaussian, threshold_otsu

import torch_rdlse as rd
from torch_rdlse.io import list_images, read

from .common import table
from .scenes import iou

Samples = list[tuple[np.ndarray, np.ndarray]]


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
    grey = gaussian(image.mean(0), sigma)
    bright = grey > threshold_otsu(grey)
    return bright if bright.mean() <= 0.5 else ~bright


def _score(method: Callable[[np.ndarray], np.ndarray], samples: Samples) -> float:
    return float(np.mean([iou(method(image), mask) for image, mask in samples]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="holds the folder nuclei")
    data, rows = parser.parse_args().data, []
    for noisy in (False, True):
        val, test = (nuclei(data, split, noisy=noisy) for split in ("val", "test"))
        baselines = [partial(otsu, sigma=sigma) for sigma in (0, 0.5, 1, 1.5, 2, 2.5, 3)]
        best = max(baselines, key=lambda method: _score(method, val))
        ours = _score(lambda image: rd.segment(image, channel_axis=0).mask, test)
        baseline = f"{_score(best, test):.3f} (σ = {best.keywords['sigma']})"
        rows.append(["noise of σ = 0.2" if noisy else "clean", f"{ours:.3f}", baseline])
    print(table(["IoU", "`segment`", "Otsu after the best blur"], rows))


if __name__ == "__main__":
    main()
