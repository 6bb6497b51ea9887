"""Hard masks through ``refine_mask``: ``rdlse smooth``, and ``rdlse refine --pretrained``."""

import dataclasses
from argparse import Namespace
from pathlib import Path
from typing import Any

from .. import refine_mask
from .._io.labels.coding import Coding
from .._io.picture import Picture
from .._io.placement import Placing
from .._io.render import middle
from .._labels import enlarged
from .items import Item, Outcome, regions, stack
from .sources import Source


def refined_mask(item: Item, arguments: Namespace, *, with_image: bool, **options: Any) -> Outcome:
    """Of an item whose prediction is a ``(*S')`` map of ranks."""
    ranks, picture = item.companions["prediction"], item.picture
    image = stack([picture.pixels], arguments.device)[0] if with_image else None
    result = refine_mask(
        ranks,
        image,
        shape=picture.shape,
        spacing=picture.spacing,
        channel_axis=0,
        roi=regions([item], arguments.device),
        as_is=arguments.as_is,
        backend=arguments.backend,
        **options,
    )
    before = [middle(enlarged(ranks, picture.shape), ranks.ndim)] if arguments.gif else []
    return Outcome(result, before, labelled=True)


class Smoothing:
    def __init__(self, arguments: Namespace) -> None:
        self.arguments = arguments

    def read(self, flag: str, path: Path, source: Source) -> Picture:
        if flag != "prediction":
            return source.labels(path)
        found = source.given or source.picture
        laid = source.lay(found, Placing(stretch="any", coarse=True, match="extent"))
        return dataclasses.replace(laid, reading=found.reading)

    def item(self, picture: Picture, companions: dict[str, Picture]) -> Item:
        found = companions["prediction"]
        if found.pixels.dtype.kind == "f" and (found.pixels % 1).any():  # refine_mask judges those
            return Item.of(picture, companions, prediction=found.pixels[0])
        coding = Coding.of(found.pixels, found.colours)
        return Item.of(picture, companions, coding, prediction=coding.encode(found.pixels[0]))

    def __call__(self, items: list[Item], progress: bool) -> list[Outcome]:
        return [
            refined_mask(item, self.arguments, with_image=False, block=self.arguments.block)
            for item in items
        ]
