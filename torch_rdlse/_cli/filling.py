"""What ``rdlse fill`` does with a volume or a time-lapse."""

import dataclasses
import re
from argparse import Namespace
from pathlib import Path

import numpy as np

from .. import Segmentation, fill_slices
from .._io.labels.coding import Coding
from .._io.picture import Picture
from .items import Item, Outcome, given
from .sources import Source


class Filling:
    def __init__(self, arguments: Namespace) -> None:
        self.arguments = arguments

    def read(self, flag: str, path: Path, source: Source) -> Picture:
        return source.layers(path) if self.arguments.labels else source.picture

    def item(self, picture: Picture, companions: dict[str, Picture]) -> Item:
        found = companions["labels"]
        return Item.of(picture, {}, Coding(np.zeros(1), found.colours), labels=found.pixels[0])

    def __call__(self, items: list[Item], progress: bool) -> list[Outcome]:
        return [
            self._filled(x, x.companions["labels"], x.picture.pixels, x.picture.spacing)
            for x in items
        ]

    def in_time(self, frames: list[Item]) -> list[Outcome]:
        """From frame to frame; but volumes that all have labels, each from its own slices."""
        labels, spacing = (
            np.stack([x.companions["labels"] for x in frames]),
            frames[0].picture.spacing,
        )
        if labels.ndim == 4 and labels.any((1, 2, 3)).all():
            return self(frames, False)
        images = np.stack([x.picture.pixels for x in frames], 1)
        outcome = self._filled(frames[0], labels, images, spacing and (min(spacing), *spacing))
        return [
            outcome._replace(result=dataclasses.replace(outcome.result, mask=mask, phi=phi))
            for mask, phi in zip(outcome.result.mask, outcome.result.phi, strict=True)
        ]

    def _filled(
        self, item: Item, labels: np.ndarray, image: np.ndarray, spacing: tuple[float, ...] | None
    ) -> Outcome:
        coding = Coding.of(labels, item.coding and item.coding.colours)
        result: Segmentation[np.ndarray] = fill_slices(
            coding.encode(labels),
            image if self.arguments.labels else None,
            spacing=spacing,
            channel_axis=0,
            **given(self.arguments, ("axis", "slices", "extend", "backend")),
        )
        return Outcome(_in_users_labels(result, coding), [], labelled=True, coding=coding)


def _in_users_labels(result: Segmentation[np.ndarray], coding: Coding) -> Segmentation[np.ndarray]:
    """Its notice names a rank."""
    notice = result.notice and re.sub(
        r"(?<=^Label )\d+", lambda rank: str(coding.names[int(rank[0])]), result.notice
    )
    return dataclasses.replace(result, notice=notice)
