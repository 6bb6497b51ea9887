"""Refiners behind real networks: python -m benchmarks.pretrained --data DIR.

Predictions, settings and scores are kept in --out, so a run that is stopped resumes.
"""

import logging
from functools import partial
from pathlib import Path

import numpy as np
import torch

import torch_rdlse as rd

from ..support.common import data_parser, race, table, verdict
from ..support.scenes import photograph
from .predictions import CASES, Sample, samples_of
from .sam import sam_refiner
from .scores import Method, behind, losses, paired_interval, pieces, scored, summary
from .tuning import RIVALS, Rival, tuned

ALONE, PLAIN, FIRST, SECOND, OURS = "network", "Refine()", "version 1", "version 2", "version 3"
COLUMNS = (ALONE, *RIVALS, PLAIN, FIRST, SECOND, OURS)
SAM, SAM_CASE = "SAM 2.1", "davis-pooled"
# The least gain of IoU and of F
_GAINS = {"davis-sam": (0.3, -0.5), "camvid-dinov2": (3.5, 9), "atrium-pooled": (2, -0.5)}


def _sam(store: Path | None) -> dict[str, Rival]:
    values = {"gain": (0.03, 0.06, 0.125, 0.25, 0.5, 1, 2), "passes": (1, 2, 3)}
    return {SAM: Rival(partial(sam_refiner, store=store), values)}


def _layers() -> dict[str, rd.Refine]:
    versions = enumerate((FIRST, SECOND, OURS), 1)
    return {PLAIN: rd.Refine()} | {name: rd.Refine.pretrained(version=k) for k, name in versions}


def methods(case: str, data: Path, out: Path) -> dict[str, Method]:
    rivals = RIVALS | (_sam(out / "sam") if case == SAM_CASE else {})
    return {
        ALONE: lambda sample: sample.logits,
        **tuned(rivals, partial(samples_of, case, data, out, "val"), out / case),
        **{name: behind(x) for name, x in _layers().items()},
    }


def _difference(first: np.ndarray, second: np.ndarray) -> list[str]:
    gaps, (low, high) = summary(first) - summary(second), paired_interval(first, second)
    return [f"{x:+.1f} ({a:+.1f}, {b:+.1f})" for x, a, b in zip(gaps, low, high, strict=True)]


def _piece_ratio(stacked: np.ndarray, before: np.ndarray) -> float:
    """Parts and holes, over the network's or the truth's, whichever is more."""
    return float(pieces(stacked)[0] / pieces(before).max())


def _targets(case: str, stacked: dict[str, np.ndarray]) -> str:
    scores = {name: summary(x) for name, x in stacked.items()}
    leads = {name: scores[OURS] - x for name, x in scores.items()}
    checks = [("IoU", leads[ALONE][0], 0), ("F", leads[ALONE][1], -0.5)]
    checks.append((f"IoU over {SECOND}", leads[SECOND][0], -0.2))
    checks.append(
        ("room for parts and holes", 1.1 - _piece_ratio(stacked[OURS], stacked[ALONE]), 0)
    )
    if case.startswith("saliency"):
        checks.append((f"IoU over {FIRST}", leads[FIRST][0], 0))
    if case in _GAINS:
        checks += [
            (f"{k} gain", x, least)
            for k, x, least in zip(("IoU", "F"), leads[ALONE], _GAINS[case], strict=True)
        ]
    if SAM in scores:
        checks += [(f"{k} over {SAM}", x, 0) for k, x in zip(("IoU", "F"), leads[SAM], strict=True)]
    if case == "nuclei-coarse":
        rivals_gain = leads[ALONE][0] - leads["DenseCRF"][0]
        checks.append(("gain over DenseCRF's", leads[ALONE][0] / rivals_gain, 1.3))
    found = (f"{k} {x:.2f} (≥ {bound}{'' if x >= bound else ', MISSED'})" for k, x, bound in checks)
    return f"{case}: " + "; ".join(found)


def tails(results: dict[str, dict[str, np.ndarray]]) -> str:
    """The share of images that lose more than a point, the worst loss, and the parts and holes."""

    def cell(name: str, cases: list[dict[str, np.ndarray]]) -> str:
        lost = np.concatenate([losses(x[name], x[ALONE]) for x in cases])
        most = max(_piece_ratio(x[name], x[ALONE]) for x in cases)
        return f"{(lost > 1).mean():.0%} / {max(lost.max(), 0):.1f} / {most:.2f}"

    groups = {case: [x] for case, x in results.items()} | {"all": list(results.values())}
    rows = [[case, *(cell(name, x) for name in COLUMNS[1:])] for case, x in groups.items()]
    lost = np.concatenate([losses(x[OURS], x[ALONE]) for x in results.values()])
    summed = (
        f"Of {len(lost)} images, {(lost > 1).mean():.1%} lose more than a point (≤ 4%), "
        f"and {(lost > 5).sum()} more than five (none).\n"
    )
    return table(["harmed / worst / parts and holes", *COLUMNS[1:]], rows) + summed


def report(results: dict[str, dict[str, np.ndarray]]) -> str:
    rows, gaps, notes = {}, [], []
    for case, stacked in results.items():
        scores = {name: summary(x) for name, x in stacked.items()}
        best = max(scores.keys() & {*RIVALS, SAM}, key=lambda name: scores[name][0])
        rows[case] = np.array([scores[name] for name in COLUMNS])
        against = (_difference(stacked[OURS], stacked[name]) for name in (ALONE, best))
        gaps.append([case, *next(against), best, *next(against)])
        notes.append(_targets(case, stacked))
        if SAM in scores:
            notes.append(f"{case}, {SAM}: {scores[SAM][0]:.1f} / {scores[SAM][1]:.1f}")
    kinds: dict[str, list[np.ndarray]] = {}
    for case, row in rows.items():
        kind = "pooled true masks" if case.endswith("-pooled") else "networks"
        kinds.setdefault(kind, []).append(row)
    rows |= {f"mean of {len(x)} {kind}": np.mean(x, 0) for kind, x in kinds.items()}
    cells = [[case, *(f"{iou:.1f} / {f:.1f}" for iou, f in x)] for case, x in rows.items()]
    header = ["", "IoU over the network", "F", "best rival", "IoU over it", "F"]
    return "\n".join(
        [table(["IoU / F", *COLUMNS], cells), table(header, gaps), tails(results), *notes, ""]
    )


def times_against_sam(data: Path, out: Path) -> str:
    """On four frames. SAM's time includes its encoder."""
    frames = samples_of(SAM_CASE, data, out, "test")[::6]
    runs = tuned(_sam(None), partial(samples_of, SAM_CASE, data, out, "val"), out / SAM_CASE)
    runs[OURS] = behind(rd.Refine.pretrained())
    races = [race({k: partial(run, x) for k, run in runs.items()}, rounds=1) for x in frames]
    sam, ours = (sum(times[name] for times in races) / len(races) for name in runs)
    row = [SAM_CASE, f"{sam:.2f}", f"{ours:.3f}", verdict(sam / ours, 30)]
    return table(["s", *runs, "ratio"], [row])


def times_at_512() -> str:
    rows = []
    for classes in (1, 21):
        logits, image = photograph(classes)
        sample = Sample(logits, image, image[0, 0])
        setting = {"weight": 10, "reach": 30, "colour": 13}
        runs: dict[str, Method] = {"DenseCRF": partial(RIVALS["DenseCRF"].run, setting)}
        runs |= {name: behind(layer) for name, layer in _layers().items()}
        times = race({name: partial(run, sample) for name, run in runs.items()}, rounds=3)
        targets = {PLAIN: 50, OURS: 4} if classes == 1 else {PLAIN: 20, OURS: 2.5}
        ratios = [verdict(times["DenseCRF"] / times[name], x) for name, x in targets.items()]
        rows.append([f"512², {classes}", *(f"{1e3 * t:.0f}" for t in times.values()), *ratios])
    return table(["ms; classes", *times, "DenseCRF's over Refine()", f"over {OURS}"], rows)


@torch.no_grad()
def main() -> None:
    parser = data_parser(__doc__, "pretrained")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--untimed", action="store_true", help="only score")
    arguments = parser.parse_args()
    logging.disable(logging.INFO)
    data, out, results = arguments.data, arguments.out, {}
    for case in arguments.cases:
        samples, runs = samples_of(case, data, out, "test"), methods(case, data, out)
        results[case] = {
            k: scored(x, samples, out / case / f"{k} test.pt") for k, x in runs.items()
        }
    print(report(results))
    if not arguments.untimed:
        print(times_at_512(), times_against_sam(data, out), sep="\n")


if __name__ == "__main__":
    main()
