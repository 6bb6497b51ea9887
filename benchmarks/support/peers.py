"""The peers of the speed benchmarks."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

import torch_rdlse as rd


def sliced_chan_vese(phi: Tensor, image: Tensor, steps: int) -> Tensor:
    """``RDLSE(ChanVese())`` for one channel, as one would write it with tensor slices."""
    ndim, axes = phi.ndim - 2, tuple(range(2, phi.ndim))
    dt1, dt2, mu, push_cap = 2.0, 0.02 / ndim, 0.1, 2 * math.pi / math.sqrt(3)

    def pair(padded: Tensor, axis: int) -> list[Tensor]:
        return [
            padded[(..., *(side if other == axis else slice(1, -1) for other in range(ndim)))]
            for side in (slice(None, -2), slice(2, None))
        ]

    def pad(field: Tensor) -> Tensor:
        return F.pad(field, (1, 1) * ndim, mode="replicate")

    def central(padded: Tensor, axis: int) -> Tensor:
        behind, ahead = pair(padded, axis)
        return (ahead - behind) / 2

    def flux_derivative(flux: Tensor, axis: int) -> Tensor:
        padded = pad(flux)
        padded.select(axis + 2, 0).neg_()
        padded.select(axis + 2, -1).neg_()
        return central(padded, axis)

    for _ in range(steps):
        padded = pad(phi)
        slopes = [central(padded, axis) for axis in range(ndim)]
        norm = torch.sqrt(sum((slope**2 for slope in slopes), phi.new_ones(())))
        curvature = sum(flux_derivative(slope / norm, axis) for axis, slope in enumerate(slopes))
        misfits = []
        for side in (phi, -phi):
            depth = (2 * side).clamp(0, 1)
            weight = depth**2 * (3 - 2 * depth)
            mean = (weight * image).sum(axes, True) / (weight.sum(axes, True) + 1e-10)
            misfits.append((image - mean) ** 2)
        dirac = 1 / (math.pi * (1 + phi**2))
        push = (dt1 * (misfits[1] - misfits[0])).clamp(-push_cap, push_cap)
        phi = phi + (dt1 * mu * dirac).clamp(max=1 / ndim) * curvature + dirac * push
        padded = pad(phi)
        around = sum(side for axis in range(ndim) for side in pair(padded, axis))
        phi = phi + dt2 * (around - 2 * ndim * phi)
    return phi


def compiled(layer: rd.RDLSE) -> Callable[..., Tensor]:
    """The torch backend with its step under ``torch.compile``. Each call drops earlier ones."""
    torch.compiler.reset()
    one = rd.RDLSE(layer.model, 1, backend="torch")
    step = torch.compile(one, fullgraph=True, dynamic=False)

    def run(phi: Tensor, image: Tensor | None = None, **inputs: Any) -> Tensor:
        for _ in range(layer.steps):
            phi = step(phi, image, **inputs)
        return phi

    return run


def itk_gac(
    image: np.ndarray, start: np.ndarray, iterations: int, *, cut: float, balloon: float
) -> np.ndarray:
    """SimpleITK's geodesic active contour, on a sigmoid of the gradient's magnitude."""
    import SimpleITK as sitk

    sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(torch.get_num_threads())
    slope = sitk.GradientMagnitudeRecursiveGaussian(sitk.GetImageFromArray(image), 1.0)
    speed = sitk.Sigmoid(slope, alpha=-cut / 6, beta=cut, outputMaximum=1.0, outputMinimum=0.0)
    # The sparse field needs only the zero level, so ITK is spared a distance transform.
    level = sitk.GetImageFromArray(np.where(start, -0.5, 0.5).astype(np.float32))
    result = sitk.GeodesicActiveContourLevelSet(
        level,
        speed,
        maximumRMSError=0.0,
        propagationScaling=balloon,
        curvatureScaling=0.5,
        advectionScaling=1.0,
        numberOfIterations=iterations,
    )
    return sitk.GetArrayFromImage(result) < 0
