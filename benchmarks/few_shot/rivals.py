"""What else can be made of five masks. Each gives a function from a case to its logits."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from skimage.feature import multiscale_basic_features
from sklearn.ensemble import RandomForestClassifier
from torch import Tensor

import torch_rdlse as rd
from training.backbones import build_backbone
from training.fields import resize, standardize

from ..pretrained.predictions import Sample
from ..pretrained.scores import counts, summary
from ..pretrained.tuning import RIVALS

_BIASES = np.arange(-1, 3.1, 0.25)  # toward the classes but 0
_PIXELS, _TREES = 60_000, 60  # of the random forest


class Case(NamedTuple):
    sample: Sample  # with the probe's logits
    components: Tensor  # (1, n, h, w): the main ones of the backbone's features


Method = Callable[[Case], Tensor]


class CutSolver(rd.RDLSE):
    """It evolves the start, but passes the gradient by as if it did nothing."""

    def forward(self, phi: Tensor, image: Any = None, **inputs: Any) -> Tensor:
        with torch.no_grad():
            change = super().forward(phi, image, **inputs) - phi
        return phi + change


class UNet(rd.LevelSetHead):
    """On the image alone. It is a head only so that ``rd.fit`` trains it."""

    def __init__(self, in_channels: int, classes: int) -> None:
        super().__init__(in_channels, classes)
        self.network = build_backbone("unet", channels=in_channels, classes=classes, ndim=2)

    def forward(self, logits: Tensor, image: Tensor) -> Tensor:
        return self.network(standardize(image) if self.standardize else image)


def trained(
    head: rd.LevelSetHead, cases: list[Case], seed: int, seconds: float | None = None
) -> Method:
    """For as many updates as take ``seconds``; or else for the default number."""
    examples = [(x.logits, x.image, x.truth[None]) for x, _ in cases]

    def time_of(updates: int) -> float:
        began = time.process_time()
        rd.fit(head, examples, updates=updates, progress=False)
        return time.process_time() - began

    updates = None
    if seconds:
        _, short, long = map(time_of, (1, 1, 31))
        updates = round(30 * seconds / (long - short))
    fitted = rd.fit(head, examples, updates=updates, seed=seed, progress=False).eval()
    return lambda case: fitted(case.sample.logits, case.sample.image)


def _biased(logits: Tensor, bias: float) -> Tensor:
    classes = torch.arange(logits.shape[1]).view(-1, 1, 1) + (logits.shape[1] == 1)
    return logits + bias * (classes > 0)


def _best_bias(samples: list[Sample]) -> float:
    """A rare class scores better if it is found more readily than its chances say."""

    def iou(bias: float) -> float:
        rows = [counts(_biased(x.logits, bias), x, boundary=False) for x in samples]
        return float(summary(np.stack(rows))[0])

    return float(max(_BIASES, key=iou))


def backbone_alone(cases: list[Case]) -> Method:
    bias = _best_bias([x.sample for x in cases])
    return lambda case: _biased(case.sample.logits, bias)


def with_dense_crf(cases: list[Case]) -> Method:
    alone, crf = backbone_alone(cases), RIVALS["DenseCRF"]
    setting = crf.tune([x.sample._replace(logits=alone(x)) for x in cases])
    return lambda case: crf.run(setting, case.sample._replace(logits=alone(case)))


def _pixel_features(case: Case) -> np.ndarray:
    image = standardize(case.sample.image)
    own = multiscale_basic_features(image[0].numpy(), sigma_max=8, channel_axis=0, workers=1)
    coarse = torch.cat([resize(x, image) for x in (case.sample.logits, case.components)], 1)
    return np.dstack([own, coarse[0].movedim(0, -1)]).reshape(image[0, 0].numel(), -1)


def random_forest(cases: list[Case], seed: int) -> Method:
    random, rows, labels = np.random.default_rng(seed), [], []
    for case in cases:
        picks = random.integers(case.sample.truth.numel(), size=_PIXELS // len(cases))
        rows.append(_pixel_features(case)[picks])
        labels.append(case.sample.truth.flatten()[picks])
    forest = RandomForestClassifier(_TREES, min_samples_leaf=3, oob_score=True, random_state=seed)
    forest.fit(np.concatenate(rows), truth := torch.cat(labels))

    def as_logits(chances: np.ndarray, shape: Any) -> Tensor:
        logits = (torch.from_numpy(chances).float().T + 0.01).log().reshape(1, -1, *shape)
        return logits.diff(dim=1) if logits.shape[1] == 2 else logits

    out_of_bag = as_logits(forest.oob_decision_function_, (1, len(truth)))
    bias = _best_bias([Sample(out_of_bag, out_of_bag, truth[None])])
    return lambda case: _biased(
        as_logits(forest.predict_proba(_pixel_features(case)), case.sample.truth.shape), bias
    )
