"""A file of strokes in which ``--ignore`` names unmarked pixels, for ``segment_scribbles``."""

from typing import NamedTuple

import numpy as np
from torch import Tensor


class StrokeCoding(NamedTuple):
    """``segment_scribbles`` takes 0 for unmarked. Where 0 is a label, all labels go up by one."""

    ignore: float | None
    offset: int

    @staticmethod
    def of(strokes: np.ndarray, ignore: float | None) -> "StrokeCoding":
        """0 stays unmarked if it is commoner than ``ignore``, and there are two labels besides."""
        if not ignore or not (ignored := strokes == ignore).any():
            return StrokeCoding(ignore, 0)
        zero = strokes == 0
        is_canvas = zero.sum() >= ignored.sum() and len(np.unique(strokes[~ignored & ~zero])) > 1
        return StrokeCoding(ignore, 0 if is_canvas else 1)

    def encode(self, values: np.ndarray) -> np.ndarray:
        if self.ignore is None:
            return values
        raised = values + self.offset * (values >= 0)  # negative values stay, to be refused
        return np.where(values == self.ignore, 0, raised)

    def decode(self, labels: Tensor) -> Tensor:
        return (labels - self.offset).clamp(min=0)
