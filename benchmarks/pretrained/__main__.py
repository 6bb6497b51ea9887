"""Refiners behind real networks: python -m benchmarks.pretrained --data DIR.

Predictions, settings and scores are kept in --out, so a run that is stopped resumes.
"""

import argparse
import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import skimage.data
import torch
import torch.nn.functional as F
from scipy.cluster.vq import kmeans2
from torch import Tensor

import torch_rdlse as rd

from ..support.common import cached, race, table, verdict
from .ablations import ABLATIONS, ablated
from .predictions import CASES, Sample, samples_of
from .scores import counts, paired_interval, summary
from .tuning import RIVALS

ALONE, PLAIN, OURS = "network", "Refine()", "pretrained"
Method = Callable[[Sample], Tensor]


def _behind(layer: rd.Refine) -> Method:
    return lambda sample: layer(sample.logits, sample.image)


def methods(case: str, data: Path, out: Path, *, ablations: bool) -> dict[str, Method]:
    found: dict[str, Method] = {ALONE: lambda sample: sample.logits}
    for name, rival in RIVALS.items():
        setting = cached(
            out / case / f"{name} setting.pt",
            lambda rival=rival: rival.tune(samples_of(case, data, out, "val")),  # type: ignore[misc]
        )
        found[name] = partial(rival.run, setting)
    layers = {PLAIN: rd.Refine(), OURS: rd.Refine.pretrained()}
    layers |= {name: ablated(name, out) for name in ABLATIONS if ablations}
    return found | {name: _behind(layer) for name, layer in layers.items()}


def _counts(method: Method, samples: list[Sample]) -> Tensor:
    return torch.tensor(np.stack([counts(method(sample), sample) for sample in samples]))


def _difference(first: np.ndarray, second: np.ndarray) -> list[str]:
    gaps, (low, high) = summary(first) - summary(second), paired_interval(first, second)
    return [f"{x:+.1f} ({a:+.1f}, {b:+.1f})" for x, a, b in zip(gaps, low, high, strict=True)]


def _targets(case: str, scores: dict[str, np.ndarray], best: str) -> str:
    ours, rival = (scores[name][0] - scores[ALONE][0] for name in (OURS, best))
    met = {"loses at most 0.2": ours >= -0.2}
    if rival >= 1:
        met[f"1.3 times the gain ({ours / rival:.2f})"] = ours >= 1.3 * rival
        met["2 points of F"] = scores[OURS][1] >= max(scores[name][1] for name in RIVALS) + 2
    if case.startswith("camvid"):
        met["3 points"] = ours >= 3
    return f"{case}: " + "; ".join(f"{k}: {'met' if v else 'MISSED'}" for k, v in met.items())


def report(results: dict[str, dict[str, np.ndarray]]) -> str:
    rows, gaps, targets = [], [], []
    for case, stacked in results.items():
        scores = {name: summary(x) for name, x in stacked.items()}
        best = max(RIVALS, key=lambda name: scores[name][0])
        rows.append([case, *(f"{iou:.1f} / {f:.1f}" for iou, f in scores.values())])
        against = (_difference(stacked[OURS], stacked[name]) for name in (ALONE, best))
        gaps.append([case, *next(against), best, *next(against)])
        targets.append(_targets(case, scores, best))
    means = np.mean([[summary(x) for x in stacked.values()] for stacked in results.values()], 0)
    rows.append(["mean", *(f"{iou:.1f} / {f:.1f}" for iou, f in means)])
    header = ["", "IoU over the network", "F", "best rival", "IoU over it", "F"]
    return "\n".join([table(["IoU / F", *scores], rows), table(header, gaps), *targets, ""])


def _photograph(classes: int) -> Sample:
    """The astronaut at 512², with logits of stride 16 for clusters of colour and place."""
    image = torch.tensor(skimage.data.astronaut()).movedim(2, 0)[None].float()
    cells = torch.cat([F.avg_pool2d(image, 16)[0], torch.tensor(np.indices((32, 32)) * 12.0)])
    cells = cells.flatten(1).T.double()
    centres = torch.tensor(kmeans2(cells.numpy(), max(classes, 2), minit="++", rng=0)[0])
    logits = (torch.cdist(centres, cells) / -12).float().view(1, -1, 32, 32)
    return Sample(logits.diff(dim=1) if classes == 1 else logits, image, image[0, 0])


def times_at_512() -> str:
    rows = []
    for classes in (1, 21):
        sample, setting = _photograph(classes), {"weight": 10, "reach": 30, "colour": 13}
        runs: dict[str, Method] = {"DenseCRF": partial(RIVALS["DenseCRF"].run, setting)}
        runs |= {PLAIN: _behind(rd.Refine()), OURS: _behind(rd.Refine.pretrained())}
        times = race({name: partial(run, sample) for name, run in runs.items()}, rounds=3)
        targets = {PLAIN: 50 if classes == 1 else 20, OURS: 4}
        ratios = [verdict(times["DenseCRF"] / times[name], x) for name, x in targets.items()]
        rows.append([f"512², {classes}", *(f"{1e3 * t:.0f}" for t in times.values()), *ratios])
    return table(["ms; classes", *times, "DenseCRF's over Refine()", "over pretrained"], rows)


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="holds one folder for each set")
    parser.add_argument("--out", type=Path, default=Path("results/pretrained"))
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--untimed", action="store_true", help="only score")
    parser.add_argument("--no-ablations", action="store_true", help="they have to be trained")
    arguments = parser.parse_args()
    logging.disable(logging.INFO)
    data, out, results, rows = arguments.data, arguments.out, {}, []
    for case in arguments.cases:
        samples = samples_of(case, data, out, "test")
        runs = methods(case, data, out, ablations=not arguments.no_ablations)
        results[case] = {
            name: cached(out / case / f"{name} test.pt", partial(_counts, run, samples)).numpy()
            for name, run in runs.items()
        }
        if not arguments.untimed:
            timed = {name: partial(runs[name], samples[0]) for name in (*RIVALS, PLAIN, OURS)}
            rows.append([case, *(f"{1e3 * t:.0f}" for t in race(timed, rounds=1).values())])
    print(report(results))
    if not arguments.untimed:
        print(table(["ms, first image", *RIVALS, PLAIN, OURS], rows), times_at_512(), sep="\n")


if __name__ == "__main__":
    main()
