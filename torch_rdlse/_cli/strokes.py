"""A file of strokes in which ``--ignore`` names unmarked pixels, for ``segment_scribbles``."""

from typing import NamedTuple

import numpy as np


class StrokeCoding(NamedTuple):
    """``segment_scribbles`` takes 0 for unmarked. Where 0 is a label, all labels go up by one."""

    ignore: float | None
    offset: int

    @staticmethod
    def of(strokes: np.ndarray, ignore: float | None) -> "StrokeCoding":
        """0 stays unmarked if it is commoner than ``ignore``, and there are two labels besides."""
        ignored, zero = strokes == ignore, strokes == 0
        if not ignore or not ignored.any():
            return StrokeCoding(ignore, 0)
        is_canvas = zero.sum() >= ignored.sum() and len(np.unique(strokes[~ignored & ~zero])) > 1
        return StrokeCoding(ignore, 0 if is_canvas else 1)

    def encode(self, values: np.ndarray) -> np.ndarray:
        if self.offset:  # negative values stay, to be refused
            values = np.where(values == self.ignore, 0, values + (values >= 0).astype(np.int64))
        elif self.ignore is not None:
            values = np.where(values == self.ignore, 0, values)
        return values

    def decode(self, labels: np.ndarray) -> np.ndarray:
        return (labels - 1).clip(0) if self.offset else labels
