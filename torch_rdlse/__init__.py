"""Level-set segmentation as a differentiable PyTorch module. φ is positive inside."""

from . import losses, regularizers
from ._geometry import box, checkerboard, contours, disk, signed_distance, surface
from ._layer import RDLSE
from ._models import GAC, ChanVese, EdgeBased, Force, Motion
from ._refine import Refine
from ._segment import segment, segment_batch
from ._solve import Segmentation
from ._wrapper import Refined

__version__ = "0.1.0"
__all__ = [
    "GAC",
    "RDLSE",
    "ChanVese",
    "EdgeBased",
    "Force",
    "Motion",
    "Refine",
    "Refined",
    "Segmentation",
    "box",
    "checkerboard",
    "contours",
    "disk",
    "losses",
    "regularizers",
    "segment",
    "segment_batch",
    "signed_distance",
    "surface",
]
