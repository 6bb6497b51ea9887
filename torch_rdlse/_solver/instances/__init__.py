"""One label for each object, also where objects touch: ``segment_instances``."""

from .segment import segment_instances

__all__ = ["segment_instances"]  # pickles name it by this path
