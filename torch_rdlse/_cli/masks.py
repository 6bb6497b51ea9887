"""Hard masks through ``refine_mask``: ``rdlse smooth``, and ``rdlse refine --pretrained``."""

from argparse import Namespace

import numpy as np

from .. import refine_mask
from .._io.render import middle
from .._labels import enlarged
from .items import Item, Outcome, regions, stack


def refined_mask(item: Item, arguments: Namespace, *, with_image: bool) -> Outcome:
    """Of an item whose prediction is a ``(*S')`` label map."""
    labels, picture = item.companions["prediction"], item.picture
    image = stack([picture.pixels], arguments.device)[0] if with_image else None
    result = refine_mask(
        labels,
        image,
        shape=picture.shape,
        spacing=picture.spacing,
        channel_axis=0,
        roi=regions([item], arguments.device),
        backend=arguments.backend,
    )
    before = [middle(enlarged(labels, picture.shape), labels.ndim)] if arguments.gif else []
    return Outcome(result, before, labelled=True)


class Smoothing:
    def __init__(self, arguments: Namespace) -> None:
        self.arguments = arguments

    def prepare(self, flag: str, values: np.ndarray) -> np.ndarray:
        """A companion file's values, as this command uses them."""
        if flag == "prediction" and len(values) > 1:
            raise ValueError(f"it has {len(values)} channels; save one number for each label.")
        return values[0] if flag == "prediction" else values

    def __call__(self, items: list[Item], progress: bool) -> list[Outcome]:
        return [refined_mask(item, self.arguments, with_image=False) for item in items]
