"""From a mask to its signed distance."""

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from .._arrays import Array, to_numpy


def signed_distance(mask: Array, spacing: _checks.Spacing = None) -> Array:
    """The Euclidean distance to the boundary of a mask, positive inside.

    The boundary lies halfway between pixels. A mask without one gives plus or minus the length of
    the diagonal. The transform runs on the CPU and has no gradient.

    Args:
        mask: One image ``(H, W)``, one volume ``(D, H, W)``, or a batch ``(B, K, *S)``, as a tensor
            or a NumPy array. Positive values are inside.
        spacing: The pixel size along each axis. The distance is in its units.

    Returns:
        φ of the mask's shape, kind and device, in float32, or float64 if the mask is.

    Raises:
        ValueError: If the mask has not 2 to 5 axes, an empty one, or a value that is not finite.

    Example:
        >>> signed_distance(torch.tensor([[0, 0, 1, 1]]))
        tensor([[-1.5000, -0.5000,  0.5000,  1.5000]])
    """
    from scipy.ndimage import distance_transform_edt

    values = to_numpy(mask)
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        raise ValueError("mask has NaN or infinite values; replace them with 0 or 1.")
    inside = values[None, None] > 0 if values.ndim in (2, 3) else values > 0
    if inside.ndim not in (4, 5) or 0 in inside.shape[1:]:
        raise ValueError(
            "mask must have shape (H, W), (D, H, W), (B, K, H, W) or (B, K, D, H, W) with no empty "
            f"axis; got {values.shape}."
        )
    steps = _checks.spacing(spacing, inside.ndim - 2)
    phi = np.empty(inside.shape, np.float64 if values.dtype == np.float64 else np.float32)
    for index in np.ndindex(inside.shape[:2]):
        region = inside[index]
        sign = np.where(region, np.int8(1), np.int8(-1))
        if region.all() or not region.any():
            phi[index] = sign * np.linalg.norm(np.multiply(region.shape, steps))
        else:
            distance = distance_transform_edt(region, steps) + distance_transform_edt(
                ~region, steps
            )
            phi[index] = sign * (distance - min(steps) / 2)
    phi = phi.reshape(values.shape)
    return torch.from_numpy(phi).to(mask.device) if isinstance(mask, Tensor) else phi
