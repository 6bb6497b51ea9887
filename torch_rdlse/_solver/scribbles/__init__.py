"""Labels from a few painted strokes: ``segment_scribbles``."""

from .segment import segment_scribbles

__all__ = ["segment_scribbles"]  # pickles name it by this path
