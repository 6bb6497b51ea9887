"""Organs from a seed against ITK, and vessel trees: python -m benchmarks.seeds --data DIR.

Scores are kept in --out, so a run that is stopped resumes. Times are taken anew.
"""

import itertools
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import SimpleITK as sitk
import torch
from scipy import ndimage

import torch_rdlse as rd

from .support.common import cached, data_parser, table, verdict
from .support.datasets import labelled
from .support.scenes import iou

# All of over 3,000 voxels but the stomach and the colon, which hold air and so have no one range.
LARGER = {"liver": 5, "spleen": 1, "right kidney": 2, "left kidney": 3}
LARGER |= {"left back muscles": 86, "right back muscles": 87}
SMALLER = {"gallbladder": 4, "aorta": 52}
_SEEDS, _RADIUS, _MAX_STEPS = 3, 3.5, 2500


class Case(NamedTuple):
    organ: str
    truth: np.ndarray
    seed: tuple[int, ...]
    start: np.ndarray  # the seed's signed distance

    def bounds(self, ct: np.ndarray, deviations: float) -> tuple[float, float]:
        values = ct[self.start > 0]
        centre = float(np.median(values))
        reach = deviations * 1.4826 * float(np.median(np.abs(values - centre)))
        return centre - reach, centre + reach


def cases_of(labels: np.ndarray, organs: dict[str, int]) -> list[Case]:
    """The deepest voxel of each organ, and others that are three quarters as deep."""
    cases = []
    for organ, label in organs.items():
        truth = labels == label
        depth = ndimage.distance_transform_edt(np.pad(truth, 1))[1:-1, 1:-1, 1:-1]
        others = np.random.default_rng(0).permutation(np.argwhere(depth >= 0.75 * depth.max()))
        for seed in [np.unravel_index(depth.argmax(), depth.shape), *others[: _SEEDS - 1]]:
            place = tuple(map(int, seed))
            cases.append(Case(organ, truth, place, rd.disk(truth.shape, place, _RADIUS).numpy()))
    return cases


def itk(ct: np.ndarray, case: Case, deviations: float, curvature: float, rest: float) -> np.ndarray:
    """Its speed is in the image's units, so the range becomes ±1. Clipping lengthens its steps."""
    lower, upper = case.bounds(ct, deviations)
    scaled = ((2 * ct - lower - upper) / (upper - lower)).clip(-4, 4)
    start, image = (sitk.GetImageFromArray(x.astype(np.float32)) for x in (-case.start, scaled))
    found = sitk.ThresholdSegmentationLevelSet(start, image, -1, 1, rest, 1, curvature, _MAX_STEPS)
    return sitk.GetArrayFromImage(found) < 0


def ours(
    ct: np.ndarray, case: Case, deviations: float, curvature: float, rest: float
) -> np.ndarray:
    model = rd.Threshold(*case.bounds(ct, deviations), curvature)
    return rd.segment(ct, model, init=[case.seed], tolerance=rest, max_steps=_MAX_STEPS).mask


def untuned(ct: np.ndarray, case: Case) -> np.ndarray:
    return rd.segment(ct, rd.Threshold(), init=[case.seed]).mask


Method = Callable[[Case], np.ndarray]


def _best(ct: np.ndarray, cases: list[Case], solve: Any, rests: list[float], out: Path) -> Any:
    def score(setting: tuple[float, ...]) -> float:
        def compute() -> float:
            return float(np.mean([iou(solve(ct, x, *setting), x.truth) for x in cases]))

        return cached(out / f"{solve.__name__} {setting}.pt", compute)

    return max(itertools.product((2.0, 2.5, 3.0), (0.3, 0.5, 0.7), rests), key=score)


def _measured(method: Method, cases: list[Case]) -> np.ndarray:
    """Each case's IoU and seconds."""
    rows = []
    for case in cases:
        start = time.perf_counter()
        mask = method(case)
        rows.append((100 * iou(mask, case.truth), time.perf_counter() - start))
    return np.array(rows)


def _cell(rows: np.ndarray) -> str:
    return f"{rows[:, 0].mean():.1f} ({rows[:, 0].min():.0f}); {rows[:, 1].mean():.2f} s"


def organs(data: Path, out: Path) -> None:
    ((image, labels, _),) = labelled(data, "abdomen", "val")
    ct, larger = image[0, 0].numpy(), cases_of(labels.numpy(), LARGER)
    cases, methods = larger + cases_of(labels.numpy(), SMALLER), {}
    for solve, rests in ((itk, [0.02, 0.005]), (ours, [0.02, 0.1])):
        setting = _best(ct, larger, solve, rests, out)
        options = dict(zip(("deviations", "curvature", "rest"), setting, strict=True))
        methods[f"{solve.__name__} {setting}"] = partial(solve, ct, **options)
    methods["Threshold()"] = partial(untuned, ct)
    untuned(ct, cases[0])  # to compile
    results = [_measured(method, cases) for method in methods.values()]
    organs = np.array([case.organ for case in cases])
    groups = {"the larger": np.isin(organs, list(LARGER))} | {
        x: organs == x for x in LARGER | SMALLER
    }
    rows = [[name, *(_cell(x[own]) for x in results)] for name, own in groups.items()]
    print(table(["IoU (worst seed); time", *methods], rows))
    theirs, own = (x[groups["the larger"]].mean(0) for x in results[:2])
    print("IoU over ITK's:", verdict(own[0] / theirs[0], 1))
    print("ITK's time over ours:", verdict(theirs[1] / own[1], 10))


def vessels(data: Path) -> None:
    """The speed is +1 within the true tree and −1 elsewhere, and the seed is its deepest pixel."""
    scores = []
    for _, labels, _ in labelled(data, "vessels", "test"):
        truth = labels.numpy() > 0
        seed = np.unravel_index(ndimage.distance_transform_edt(truth).argmax(), truth.shape)
        speed, start = np.where(truth, 1.0, -1.0), rd.disk(truth.shape, seed, _RADIUS).numpy()
        masks = []
        for scheme in ("stable", "upwind"):  # step by step, with no flood fill
            layer = rd.RDLSE(rd.Motion(speed), 2 * _MAX_STEPS, scheme=scheme)
            masks.append(layer(torch.from_numpy(start)[None, None])[0, 0].numpy() > 0)
        scores.append([100 * iou(mask, truth) for mask in masks])
    cells = [f"{x.mean():.1f} ({x.min():.0f})" for x in np.transpose(scores)]
    print(table(["IoU (worst)", "stable", "upwind"], [["vessel trees", *cells]]))


def main() -> None:
    arguments = data_parser(__doc__, "seeds").parse_args()
    warnings.filterwarnings("ignore", "The contour")
    organs(arguments.data, arguments.out)
    vessels(arguments.data)


if __name__ == "__main__":
    main()
