"""The ways from clicks to labels. Each has a grid of settings, of which validation picks one."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from skimage.feature import multiscale_basic_features
from sklearn.ensemble import RandomForestClassifier
from torch import Tensor

import torch_rdlse as rd
from training.clicks.constants import CLICKS
from training.clicks.objects import seeds, split
from training.fields import foreground_margins

from .networks import DETACHED, OUTLINE, THROUGH, Case, Experiment, outline_logits

Method = Callable[[Case], np.ndarray]
Grid = dict[str, Method]
_PIXELS = 8000  # of each labelled image, for the forest
_OVERRUN = 5


def _grid(method: Callable[..., np.ndarray], **values: tuple[Any, ...]) -> Grid:
    settings = (dict(zip(values, x, strict=True)) for x in itertools.product(*values.values()))
    return {str(setting): partial(method, **setting) for setting in settings}


def _labels(
    experiment: Experiment, case: Case, grow: Callable[..., np.ndarray], barriers: Any
) -> np.ndarray:
    """``grow`` takes a class's index and its clicks, and gives a field that is positive inside."""
    task, fields = experiment.task, [np.zeros(case.clicks.shape)]
    for k in range(max(task.classes - 1, 1)):
        clicks = case.clicks == k + 1 if task.classes > 1 else case.clicks > 0
        fields.append(grow(k, clicks) if clicks.any() else fields[0])
    labels = np.argmax(fields, 0)
    if not task.instances:
        return labels
    if barriers is None:
        barriers = -ndimage.distance_transform_edt(labels > 0) / 8
    return split(labels > 0, case.clicks, barriers)


def _at_rest(case: Case, clicks: np.ndarray, model: rd.GAC, edge: Any = None) -> np.ndarray:
    options: Any = {"init": clicks, "edge": edge, "channel_axis": 0, "scheme": CLICKS.scheme}
    return rd.segment(case.image[0].numpy(), model, **options).phi


def hand_made(experiment: Experiment) -> Grid:
    def run(case: Case, balloon: float, sigma: float, threshold: float) -> np.ndarray:
        model = rd.GAC(balloon, sigma=sigma, threshold=threshold)
        return _labels(experiment, case, lambda _, clicks: _at_rest(case, clicks, model), None)

    return _grid(run, balloon=(0.3, 0.8), sigma=(1.0, 2.5), threshold=(0.3, 0.6, 1.0))


def _features(image: Tensor) -> np.ndarray:
    largest = 16 if image.ndim == 3 else 4
    pixels = np.moveaxis(image.numpy(), 0, -1)
    found = multiscale_basic_features(
        pixels, sigma_min=1, sigma_max=largest, channel_axis=-1, workers=1
    )
    return found.reshape(-1, found.shape[-1])


def forest(experiment: Experiment) -> Grid:
    random, rows, targets = np.random.default_rng(experiment.seed), [], []
    for image, labels in experiment.labelled():
        picks = random.choice(labels.numel(), _PIXELS, replace=False)
        rows.append(_features(image)[picks])
        targets.append(labels.flatten()[picks].clamp(max=max(experiment.task.classes - 1, 1)))
    trees = RandomForestClassifier(30, max_depth=12, max_samples=0.3, random_state=0)
    trees.fit(np.concatenate(rows), np.concatenate(targets))

    def run(case: Case, bias: float) -> np.ndarray:
        chances = trees.predict_proba(_features(case.image[0])).T.reshape(-1, *case.clicks.shape)
        speeds = (foreground_margins(torch.from_numpy(chances)[None])[0] + bias).clamp(max=1)
        flat = np.ones(case.clicks.shape)
        return _labels(
            experiment, case, lambda k, x: _at_rest(case, x, rd.GAC(speeds[k]), flat), None
        )

    return _grid(run, bias=(0.0, 0.25, 0.5))


def fitted_edges(experiment: Experiment) -> Grid:
    module = experiment.trained(OUTLINE)

    def run(case: Case, balloon: float, bias: float) -> np.ndarray:
        edges, model = torch.sigmoid(-outline_logits(module, case.image)[0] - bias), rd.GAC(balloon)
        return _labels(
            experiment, case, lambda k, x: _at_rest(case, x, model, edges[k]), -edges[0].numpy()
        )

    return _grid(run, balloon=(0.3, 0.8), bias=(0.0, 2.0, 4.0))


def own_mask(experiment: Experiment, *, trusting: bool = False) -> Grid:
    """The parts that touch the seeds. ``trusting`` raises the logits at clicks, as ours does."""
    model = experiment.trained(DETACHED).model

    def run(case: Case, by_logits: bool) -> np.ndarray:
        margins = foreground_margins(model.both(case.image)[1])[0]

        def clicked(k: int, clicks: np.ndarray) -> np.ndarray:
            margin = (model.trusting(margins[k], clicks) if trusting else margins[k]).numpy()
            parts = ndimage.label(margin > 0)[0]
            return np.where(np.isin(parts, parts[seeds(clicks)]), margin, -1)

        return _labels(experiment, case, clicked, -margins[0].numpy() / 8 if by_logits else None)

    return _grid(run, by_logits=(False, True)[: 1 + experiment.task.instances])


def ours(experiment: Experiment, kind: str = THROUGH) -> Grid:
    module = experiment.trained(kind)
    return {"": lambda case: module.model.segment(module(case.image), case.clicks)}


def overrun(experiment: Experiment) -> Grid:
    """Five times the steps that a front takes to rest when it does not jump."""
    module = experiment.trained(THROUGH)

    def run(case: Case) -> np.ndarray:
        segment, steps = partial(module.model.segment, module(case.image), case.clicks), [0]
        dt1 = rd.RDLSE(rd.GAC(1.0), 1).weights(ndim=case.clicks.ndim)["dt1"]
        segment(dt1=dt1, callback=lambda x: steps.append(x.steps), callback_every=5000)
        return segment(max_steps=_OVERRUN * max(steps), tolerance=None)

    return {"": run}


METHODS: dict[str, Callable[[Experiment], Grid]] = {
    "hand-made edges": hand_made,
    "random forest": forest,
    "fitted edges": fitted_edges,
    "mask": own_mask,
    "mask, clicks trusted": partial(own_mask, trusting=True),
    "ours, no gradient": partial(ours, kind=DETACHED),
    "ours": ours,
    "ours, 5× the steps": overrun,
}
