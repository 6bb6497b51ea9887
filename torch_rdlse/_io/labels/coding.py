"""Labels of any values as ranks 0, 1, 2, so that cost follows the labels present; and back."""

from typing import Any, NamedTuple

import numpy as np

from ..._labels import changes, label_values
from ..table import Colours, background_of, is_white


def _by_first_pixel(labels: np.ndarray) -> np.ndarray:
    """The distinct values, in an order that other values for the same labels would not change."""
    flat = labels.ravel()
    names, places = np.unique(np.append(flat[:1], flat[1:][changes(flat, 0)]), return_index=True)
    return names[places.argsort()]


def ignored_label(value: float | None, colours: Colours | None) -> float | None:
    """The label that ``--ignore`` names. Among colours, a number below 256 is that grey."""
    if value is None or value % 1:
        return value
    grey = colours and not colours.indexed and 0 <= value < 256
    return int(value) * (0x010101 if grey else 1)


def unmarked_in(strokes: np.ndarray, colours: Colours | None, ignore: float | None) -> int:
    """The canvas. It is ``ignore``, unless 0 is commoner and there are two labels besides."""
    usual, ignore = background_of(strokes, colours), ignored_label(ignore, colours)
    if not ignore or not (ignored := np.count_nonzero(strokes == ignore)):
        return usual
    is_canvas = np.count_nonzero(strokes == usual) >= ignored and len(label_values(strokes)) > 3
    return usual if is_canvas else int(ignore)


class Coding(NamedTuple):
    """Rank 0 is the background, or what is unmarked. It need not occur."""

    names: np.ndarray  # the value of each rank
    colours: Colours | None = None

    @staticmethod
    def of(labels: Any, colours: Colours | None = None, ignore: float | None = None) -> "Coding":
        """Of a NumPy or Dask array. ``ignore`` gets no rank of its own."""
        eager = isinstance(labels, np.ndarray)
        names = _by_first_pixel(labels) if eager else np.asarray(np.unique(labels))
        background = background_of(labels, colours)
        return Coding(
            np.insert(names[(names != background) & (names != ignore)], 0, background), colours
        )

    @staticmethod
    def of_strokes(strokes: np.ndarray, colours: Colours | None, ignore: float | None) -> "Coding":
        """Where 0 is a label, it has a rank of its own too."""
        coding = Coding.of(strokes, colours, ignored_label(ignore, colours))
        names, unmarked = coding.names, unmarked_in(strokes, colours, ignore)
        if unmarked != names[0] and (strokes == names[0]).any():
            return Coding(np.insert(names, 0, names[0]), colours)
        return coding

    def background(self) -> int:
        """The value that is no object, in a result."""
        first = self.names[0].item()
        return first if self.colours and is_white(first, self.colours) else 0

    def encode(self, labels: np.ndarray) -> np.ndarray:
        """Any value that is none of the labels gets rank 0."""
        order = 1 + self.names[1:].argsort()
        if len(order) == 0:
            return np.zeros(labels.shape, np.uint8)
        places = np.searchsorted(self.names[order], labels).clip(max=len(order) - 1)
        ranks = order.astype(np.uint8 if len(order) < 256 else np.int32)[places]
        return ranks * (self.names[ranks] == labels)

    def decode(self, ranks: np.ndarray) -> np.ndarray:
        return self.names[ranks.view(np.uint8) if ranks.dtype == bool else ranks]
