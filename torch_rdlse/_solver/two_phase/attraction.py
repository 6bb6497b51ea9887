"""Drawing a geodesic contour that has no balloon to an edge some way off."""

import numpy as np
import torch
from torch import Tensor

from ..._arrays import to_numpy
from ..._equation.stencils import gradient
from .constants import TWO_PHASE


def edge_attraction(edge: Tensor, spacing: tuple[float, ...]) -> Tensor:
    """A velocity toward the nearest valley of g, whose own pull ends within a pixel or two."""
    from scipy.ndimage import distance_transform_edt

    distances = [
        distance_transform_edt(~valley, spacing) if valley.any() else np.zeros(valley.shape)
        for valley in to_numpy(edge[:, 0] < TWO_PHASE.edge_level)
    ]
    distance = edge.new_tensor(np.stack(distances))[:, None].clamp(1.0, TWO_PHASE.attraction_range)
    return -TWO_PHASE.attraction_speed * torch.cat(gradient(distance, spacing), 1)
