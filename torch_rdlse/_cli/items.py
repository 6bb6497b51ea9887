"""What a command is given for one input, and what it makes of it."""

import dataclasses
from argparse import Namespace
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import Segmentation, segment_batch
from .._arrays import to_numpy
from .._doctor.compiling import torch_is_standing_in
from .._io.labels.coding import Coding
from .._io.picture import Picture
from .._io.render import middle
from .._margins import labels_of, margins


class Item(NamedTuple):
    """An image or a volume, or one frame of a time-lapse."""

    picture: Picture
    companions: dict[str, np.ndarray]  # by flag, each (K, *S), or (*S) for ranks
    coding: Coding | None  # from the ranks in the result to the user's labels

    @staticmethod
    def of(
        picture: Picture, read: dict[str, Picture], coding: Coding | None = None, **own: np.ndarray
    ) -> "Item":
        """The companions as they were ``read``, but for those that a command has converted.

        Pixels that have no data lie outside the region.
        """
        companions = {flag: x.pixels for flag, x in read.items()} | own
        if (valid := picture.valid) is not None:
            companions["roi"] = valid & (companions.get("roi", True) > 0)
        return Item(picture, companions, coding)


class Outcome(NamedTuple):
    result: Segmentation[np.ndarray]
    film: list[np.ndarray]  # masks on the way there
    labelled: bool = False  # whether the mask holds objects or strokes' labels, and not classes
    coding: Coding | None = None

    def labels(self) -> np.ndarray:
        """The mask, in the user's values."""
        return self.result.mask if self.coding is None else self.coding.decode(self.result.mask)


def frames_of(picture: Picture) -> list[Picture]:
    """Each frame of a time-lapse; or the picture alone."""
    if not picture.timed:
        return [picture]
    return [dataclasses.replace(picture, pixels=x, interval=None) for x in picture.pixels]


def given(arguments: Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def stack(arrays: list[np.ndarray], device: str) -> Tensor:
    stacked = arrays[0][None] if len(arrays) == 1 else np.stack(arrays)
    return torch.from_numpy(np.require(stacked, requirements=["C", "W"])).to(device)


def regions(items: list[Item], device: str) -> Tensor | None:
    """``--roi``, as ``(B, 1, *S)``."""
    if "roi" not in items[0].companions:
        return None
    return stack([item.companions["roi"] > 0 for item in items], device)


def still(masks: Tensor) -> np.ndarray:
    """A batch of masks as one picture each, for an animation."""
    return middle(masks.cpu().numpy(), masks.ndim - 1).astype(np.uint8)


def backend_in_use(arguments: Namespace) -> str:
    """What ``--backend`` comes to on the device. A layer chooses as the solver does."""
    if torch_is_standing_in():
        return "torch"
    pixel = torch.zeros(1, 1, 1, 1, device=arguments.device)
    return segment_batch(pixel, max_steps=0, backend=arguments.backend).backend


def finished(masks: Tensor, phi: Tensor, steps: int, arguments: Namespace) -> Segmentation[Tensor]:
    """The result of a layer, which always takes all its steps."""
    done = torch.ones(len(masks), dtype=torch.bool)
    return Segmentation(masks, phi, steps * done, done, backend_in_use(arguments))


def result_of(scores: Tensor, steps: int, arguments: Namespace) -> Segmentation[Tensor]:
    """Of ``(B, K, *S)`` logits."""
    phi = margins(scores)
    return finished(
        labels_of(scores)[:, 0], phi[:, 0] if phi.shape[1] == 1 else phi, steps, arguments
    )


def outcomes(batch: Segmentation[Tensor], film: list[np.ndarray]) -> list[Outcome]:
    masks, phis, steps, converged = map(
        to_numpy, (batch.mask, batch.phi, batch.steps, batch.converged)
    )
    notices = batch.notice or [None] * len(masks)
    return [
        Outcome(
            Segmentation(
                masks[i],
                phis[i],
                int(steps[i]),
                bool(converged[i]),
                batch.backend,
                notice=notices[i],
            ),
            [picture[i] for picture in film],
        )
        for i in range(len(masks))
    ]
