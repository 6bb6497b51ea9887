"""Filling the slices between drawn ones: python -m benchmarks.slices --data DIR.

Scores are kept in --out, so a run that is stopped resumes.
"""

import itertools
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from pathlib import Path

import itk
import numpy as np

import torch_rdlse as rd

from .support.common import cached, data_parser, table
from .support.datasets import labelled
from .support.resources import seconds_and_peak
from .support.scenes import iou

# Each set, its axis, and from one drawn slice to the next.
CASES = [("atrium", 0, 8), ("atrium", 0, 16), ("hippocampus", 1, 5), ("cardiac", 0, 3)]
_LARGE = """
import numpy as np
from scipy import ndimage
random, (y, x) = np.random.default_rng(0), np.indices((256, 256))
texture = ndimage.gaussian_filter(random.normal(0, 200, (200, 256, 256)).astype("f4"), 2)
labels = np.zeros(texture.shape, "u1")
for z, k in np.ndindex(200, 10):
    angle = 0.628 * k + z / 80
    labels[z][np.hypot(y - 128 - 85 * np.sin(angle), x - 128 - 85 * np.cos(angle)) < 28] = k + 1
image = texture + 12 * labels
labels[np.isin(np.arange(200), [*range(0, 200, 8), 199], invert=True)] = 0
"""

Method = Callable[[np.ndarray, np.ndarray, list[int]], np.ndarray | None]


def blended(sparse: np.ndarray, image: np.ndarray, drawn: list[int]) -> np.ndarray:
    """Linearly, for each label. One that is missing at one end shrinks to nothing there."""
    result, names = sparse.copy(), np.arange(1, sparse.max() + 1).reshape(-1, 1, 1)
    for first, last in itertools.pairwise(drawn):
        ends = rd.signed_distance(sparse[[first, last], None] == names)
        depths = ends.max((2, 3), keepdims=True)
        ends = np.where((depths < 0) & (depths[::-1] > 0), (ends - depths)[::-1], ends)
        for index in range(first + 1, last):
            phi = ends[0] + (index - first) / (last - first) * (ends[1] - ends[0])
            result[index] = np.where(phi.max(0) > 0, 1 + phi.argmax(0), 0)
    return result


def _interpolated(sparse: np.ndarray) -> np.ndarray:
    image = itk.image_from_array(np.ascontiguousarray(sparse, np.int16))
    return itk.array_from_image(itk.morphological_contour_interpolator(image, axis=2))


def contour_interpolation(sparse: np.ndarray, *_: object) -> np.ndarray | None:
    """ITK's, which 3D Slicer and ITK-SNAP use. It can crash, so it gets a process of its own."""
    itk.MorphologicalContourInterpolator  # noqa: B018  # loaded once, before the fork
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        try:
            return pool.submit(_interpolated, sparse).result()
        except (BrokenProcessPool, RuntimeError):
            return None


METHODS: dict[str, Method] = {
    "ITK": contour_interpolation,
    "blended distances": blended,
    "no image": lambda sparse, image, drawn: rd.fill_slices(sparse).mask,
    "with the image": lambda sparse, image, drawn: rd.fill_slices(sparse, image).mask,
}


def _scores(
    data: Path, split: str, name: str, axis: int, every: int, method: Method
) -> list[float]:
    """For each volume, the mean IoU of its labels on the slices between; NaN after a crash."""
    scores = []
    for pixels, labels, _ in labelled(data, name, split):
        image, truth = (np.moveaxis(x.numpy(), axis, 0) for x in (pixels[0, 0], labels))
        first, last = np.flatnonzero(truth.any((1, 2)))[[0, -1]].tolist()
        drawn, sparse = sorted({*range(first, last, every), last}), np.zeros_like(truth, "u1")
        sparse[drawn], between = truth[drawn], np.setdiff1d(range(first, last), drawn)
        found, names = method(sparse, image, drawn), np.unique(truth)[1:]
        own = (
            [np.nan]
            if found is None
            else [iou(found[between] == k, truth[between] == k) for k in names]
        )
        scores.append(100 * float(np.mean(own)))
    return scores


def main() -> None:
    parser = data_parser(__doc__, "slices")
    parser.add_argument("--split", choices=("val", "test"), default="test")
    arguments, rows = parser.parse_args(), []
    for case in CASES:
        run = partial(_scores, arguments.data, arguments.split, *case)
        paths = {name: arguments.out / f"{case} {name} {arguments.split}.pt" for name in METHODS}
        scores = np.array([cached(paths[name], partial(run, x)) for name, x in METHODS.items()])
        cells = [f"{np.nanmean(x):.1f} ({np.nanmin(x):.0f})" for x in scores]
        leads = [f"{np.nanmean(x):+.1f} ({np.nanmin(x):+.1f})" for x in scores[-1] - scores[:2]]
        ran = f"{np.isfinite(scores[0]).sum()} of {scores.shape[1]}"
        rows.append([f"{case[0]}, {case[2]}", *cells, *leads, ran])
    print(table(["IoU (worst)", *METHODS, "lead over ITK", "over blended", "ITK ran on"], rows))
    seconds, peak = seconds_and_peak(_LARGE, "rd.fill_slices(labels, image)")
    print(f"256×256×200 with ten labels: {seconds:.0f} s, {peak / 1e9:.2f} GB")


if __name__ == "__main__":
    main()
