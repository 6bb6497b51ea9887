"""Level-set segmentation as a differentiable PyTorch module.

φ is positive inside. In shapes, ``S`` stands for 2 or 3 spatial axes, in array order. The method
is that of Zhang et al., "Re-initialization Free Level Set Evolution via Reaction Diffusion".
"""

from . import _former_paths as _former_paths
from . import losses, regularizers
from ._equation.models import GAC, ChanVese, EdgeBased, Force, Motion, Threshold
from ._evaluation.evaluate import evaluate
from ._evaluation.evaluation import Evaluation
from ._evolution.layer import RDLSE
from ._few_shot.model import FewShotSegmenter
from ._filling.fill import fill_slices
from ._refiner.head import LevelSetHead
from ._refiner.layer import Refine
from ._refiner.masks.refine import refine_mask
from ._refiner.wrapper import Refined
from ._shapes.distance import signed_distance
from ._shapes.outlines import contours, surface
from ._shapes.prior.layer import ShapePrior
from ._shapes.segmentation import Segmentation
from ._shapes.starts import box, checkerboard, disk
from ._solver.instances import segment_instances
from ._solver.scribbles import segment_scribbles
from ._solver.segment import segment, segment_batch
from ._training.fit import fit
from ._version import __version__ as __version__

__all__ = [
    "GAC",
    "RDLSE",
    "ChanVese",
    "EdgeBased",
    "Evaluation",
    "FewShotSegmenter",
    "Force",
    "LevelSetHead",
    "Motion",
    "Refine",
    "Refined",
    "Segmentation",
    "ShapePrior",
    "Threshold",
    "box",
    "checkerboard",
    "contours",
    "disk",
    "evaluate",
    "fill_slices",
    "fit",
    "losses",
    "refine_mask",
    "regularizers",
    "segment",
    "segment_batch",
    "segment_instances",
    "segment_scribbles",
    "signed_distance",
    "surface",
]
