"""Which of the masks' values or colours is which class."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from torch_rdlse.io import Colours, Picture

_WHITE = 0xFFFFFF


class Legend(NamedTuple):
    values: list[int]  # of each class
    colours: Colours | None = None

    @staticmethod
    def of(masks: Iterable[Picture], classes: int, unmarked: int | None = None) -> "Legend":
        """Values below ``classes`` are the classes themselves, and others are counted off.

        It reads masks until it has seen all classes.
        """
        found, colours = set[int](), None
        for mask in masks:
            found |= set(np.unique(mask.pixels).tolist()) - {unmarked}
            if mask.colours:
                table = (colours.table if colours else {}) | mask.colours.table
                colours = Colours(table, mask.colours.indexed)
            if len(found) >= classes:
                break
        if found <= set(range(classes)):
            return Legend(list(range(classes)), colours)
        first = background(found, colours)
        first = first if first in found or len(found) < classes else min(found)
        return Legend([first, *sorted(found - {first})][:classes], colours)

    def classes(self, labels: np.ndarray, unmarked: int | None = None) -> np.ndarray:
        """``unmarked`` stays as it is."""
        names = np.unique(labels)
        known = {value: k for k, value in enumerate(self.values)} | {unmarked: unmarked}
        if stray := [name for name in names.tolist() if name not in known]:
            raise ValueError(
                f"it has label {stray[0]}, beside the classes {self.values}; raise data.classes."
            )
        return np.array([known[name] for name in names.tolist()])[np.searchsorted(names, labels)]

    def labels(self, classes: np.ndarray) -> np.ndarray:
        """The inverse of :meth:`classes`. A class that no mask had is background."""
        values = np.array(self.values, np.uint64 if min(self.values) >= 0 else np.int64)
        return values[np.where(classes < len(values), classes, 0)]

    def state(self) -> dict[str, Any]:
        """As plain data, for a checkpoint."""
        return {"values": self.values, "colours": self.colours and tuple(self.colours)}

    @staticmethod
    def from_state(state: dict[str, Any]) -> "Legend":
        return Legend(state["values"], state["colours"] and Colours(*state["colours"]))


def background(values: Iterable[int], colours: Colours | None) -> int:
    """0; or white, among colours with no black."""
    in_colour = colours and not colours.indexed
    return _WHITE if in_colour and _WHITE in values and 0 not in values else 0


def numbered_objects(mask: Picture) -> tuple[np.ndarray, Legend]:
    """Labels of any values as 1, 2, 3, with 0 for the background."""
    names = np.unique(mask.pixels).tolist()
    first = background(names, mask.colours)
    legend = Legend([first, *(name for name in names if name != first)], mask.colours)
    return legend.classes(mask.pixels[0]), legend
