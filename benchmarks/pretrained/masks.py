"""``refine_mask`` on hard masks: python -m benchmarks.pretrained.masks --data DIR.

Settings and scores are kept in --out, so a run that is stopped resumes.
"""

from functools import partial
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage
from torch import Tensor

import torch_rdlse as rd
from training.fields import resize
from training.module import labels_of
from training.pretrain.figures import as_polygons

from ..support.common import data_parser, race, table, verdict
from ..support.datasets import labelled
from ..support.resources import seconds_and_peak
from ..support.scenes import iou, packed_cells
from .predictions import CASES as PREDICTIONS
from .predictions import Sample, samples_of
from .resampling import Block, blur, distances, hard_logits, label_gaussian, resample_labels
from .scores import Method, counts, losses, scored, summary
from .tuning import RIVALS, Rival, tuned

ALONE, SMOOTHED, REFINED = "mask", "no image", "with the image"
# The set, the blocks, and the multiple of the best rival's gain to reach
CASES: dict[str, tuple[str, Block, float | None]] = {
    "davis-8": ("davis", (8, 8), 1.5),
    "davis-16": ("davis", (16, 16), 1.3),
    "axons-4": ("axons", (4, 4), 1.5),
    "lungs-8": ("lungs", (8, 8), None),
    "atrium-4": ("atrium", (4, 4, 4), 1.15),
    "atrium-slices": ("atrium", (8, 1, 1), 1.15),
}
# Masks with no blocks, and the reach that a user would give
FULL_SIZE = {
    "davis-polygons": 8,
    "davis-true": 8,
    "atrium-pooled": 8,
    "hippocampus-coarse": 4,
    "nuclei-coarse": 4,
}


def blocky(name: str, block: Block, data: Path, split: str) -> list[Sample]:
    """The true labels, pooled by majority and enlarged block by block. Ties fall by lot."""
    generator, samples = torch.Generator().manual_seed(0), []
    classes, pool = 3 if name == "axons" else 1, F.avg_pool2d if len(block) == 2 else F.avg_pool3d
    for image, truth, _ in labelled(data, name, split):
        shares = pool(hard_logits(truth, classes), block, ceil_mode=True)
        labels = labels_of(shares + 1e-4 * torch.randn(shares.shape, generator=generator))[0]
        for axis, size in enumerate(block):
            labels = labels.repeat_interleave(size, axis).narrow(axis, 0, truth.shape[axis])
        samples.append(Sample(hard_logits(labels, classes), image, truth))
    return samples


def _blind_rivals(block: Block) -> dict[str, Rival]:
    thick = len(set(block)) > 1
    widths = {
        "along": (0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8),
        "across": (0, 1, 2, 3, 4) if thick else (0,),
    }
    splines = {"order": (1, 3), "thickness": (0.5, 1, 1.5, 3, 8) if thick else (1,)}
    return {
        "blur": Rival(partial(blur, block=block), widths),
        "distances": Rival(partial(distances, block=block), splines),
        "label Gaussian": Rival(partial(label_gaussian, block=block), {"split": (1, 2, 3)}),
    }


def _ours(sample: Sample, *, with_image: bool, reach: float | None = None) -> Tensor:
    image = sample.image[0] if with_image else None
    found = rd.refine_mask(labels_of(sample.logits)[0], image, channel_axis=0, reach=reach)
    return hard_logits(found.mask, sample.logits.shape[1])


def methods(case: str, data: Path, out: Path) -> dict[str, Method]:
    name, block, _ = CASES[case]
    rivals = _blind_rivals(block) | {"DenseCRF": RIVALS["DenseCRF"]}
    return {
        ALONE: lambda sample: sample.logits,
        **tuned(rivals, partial(blocky, name, block, data, "val"), out / case),
        SMOOTHED: partial(_ours, with_image=False),
        REFINED: partial(_ours, with_image=True),
    }


def _row(case: str, results: dict[str, np.ndarray]) -> list[str]:
    scores, (_, block, target) = {k: summary(x) for k, x in results.items()}, CASES[case]
    gains = {name: x[0] - scores[ALONE][0] for name, x in scores.items()}
    blind = max(gains[name] for name in _blind_rivals(block))
    ratio = gains[REFINED] / max(blind, gains["DenseCRF"])
    return [
        case,
        *(f"{overlap:.1f} / {f:.1f}" for overlap, f in scores.values()),
        verdict(gains[SMOOTHED] / blind, 1),
        verdict(ratio, target) if target else f"{ratio:.2f}×",
    ]


def _off_masks(name: str, data: Path, out: Path, split: str) -> list[Sample]:
    """Masks at full size: polygons within 8 pixels of a set's true masks, or a case's labels."""
    if name in PREDICTIONS:
        samples = samples_of(name, data, out.parent / "pretrained", split)
        masks = [labels_of(resize(x.logits, x.image))[0] for x in samples]
    else:
        samples = blocky(name.split("-")[0], (1, 1), data, split)
        masks = [x.truth for x in samples]
    if name.endswith("polygons"):
        masks = [torch.from_numpy(as_polygons(x.numpy() > 0, 8)) for x in masks]
    pairs = zip(samples, masks, strict=True)
    return [x._replace(logits=hard_logits(mask, x.logits.shape[1])) for x, mask in pairs]


def full_size(data: Path, out: Path, split: str) -> str:
    rows = []
    for name, reach in FULL_SIZE.items():
        samples = _off_masks(name, data, out, split)
        make = partial(_off_masks, name, data, out, "val")
        runs: dict[str, Method] = {
            ALONE: lambda sample: sample.logits,
            **tuned({"DenseCRF": RIVALS["DenseCRF"]}, make, out / name),
            "refine_mask": partial(_ours, with_image=True),
            "with reach": partial(_ours, with_image=True, reach=reach),
        }
        found = {k: scored(x, samples, out / name / f"{k} {split}.pt") for k, x in runs.items()}
        cells = [
            "{:.1f} / {:.1f} / {:.1f}".format(*summary(x), max(losses(x, found[ALONE]).max(), 0))
            for x in found.values()
        ]
        rows.append([name, *cells, reach])
    return table(["IoU / F / worst loss; polygons gain ≥ 3", *runs, "reach"], rows)


def _around_small_objects(truth: Tensor) -> Tensor:
    """The objects under 30 pixels, and the background within 2 of them."""
    objects = ndimage.label(truth.numpy() > 0)[0]
    small = (np.bincount(objects.ravel()) < 30)[objects] & (objects > 0)
    return torch.from_numpy(small | ndimage.binary_dilation(small, iterations=2) & (objects == 0))


def true_masks(data: Path, split: str) -> str:
    samples, layer = blocky("nuclei", (1, 1), data, split), rd.Refine.pretrained()
    runs: dict[str, Method] = {
        REFINED: partial(_ours, with_image=True),
        "the layer on hard logits": lambda sample: layer(sample.logits, sample.image),
    }
    rows, small = [], [_around_small_objects(x.truth) for x in samples]
    truth = torch.cat([x.truth[where] > 0 for x, where in zip(samples, small, strict=True)])
    for name, run in runs.items():
        results = [run(x) for x in samples]
        whole = np.stack([counts(*pair) for pair in zip(results, samples, strict=True)])
        found = torch.cat([x[0, 0][where] > 0 for x, where in zip(results, small, strict=True)])
        scores = summary(whole)[0], 100 * iou(found.numpy(), truth.numpy())
        rows.append([name, *(f"{x:.1f}" for x in scores)])
    return table(["true masks of nuclei", "IoU (≥ 97)", "of those under 30 pixels"], rows)


def cost() -> str:
    coarse, shape = packed_cells(64, 4)[0][::4, ::4, ::4].copy(), (256,) * 3
    runs = {
        "SimpleITK": lambda: resample_labels(coarse, np.full(3, 4.0), shape),
        SMOOTHED: lambda: rd.refine_mask(coarse, shape=shape),
    }
    times = race(runs, rounds=1)
    rows = [[name, f"{x:.1f}", verdict(times["SimpleITK"] / x, 10)] for name, x in times.items()]
    rows[0][2] = ""
    peaks = []
    setup = (
        "from benchmarks.support.scenes import packed_cells; labels, image = packed_cells(64, 4)"
    )
    for name, image in ((SMOOTHED, "None"), (REFINED, "image")):
        seconds, peak = seconds_and_peak(setup, f"rd.refine_mask(labels, {image})")
        peaks.append(
            [name, f"{seconds:.1f}", verdict(peak / 2e9, 1, at_most=True), f"{peak / 1e9:.2f}"]
        )
    return "\n".join(
        [
            table(["64³ to 256³, 100 labels", "s", "SimpleITK's over it"], rows),
            table(["256³, 100 labels", "s", "of 2 GB", "GB"], peaks),
        ]
    )


@torch.no_grad()
def main() -> None:
    parser = data_parser(__doc__, "masks")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--split", choices=("val", "test"), default="test")
    parser.add_argument("--untimed", action="store_true", help="only score")
    arguments = parser.parse_args()
    data, out, split, rows = arguments.data, arguments.out, arguments.split, []
    for case in arguments.cases:
        samples, runs = blocky(*CASES[case][:2], data, split), methods(case, data, out)
        results = {k: scored(x, samples, out / case / f"{k} {split}.pt") for k, x in runs.items()}
        rows.append(_row(case, results))
    header = ["IoU / F", *runs, "gain over the best rival's, no image", "with it"]
    print(table(header, rows), full_size(data, out, split), true_masks(data, split), sep="\n")
    if not arguments.untimed:
        print(cost())


if __name__ == "__main__":
    main()
