"""Losses for level sets. For Dice, IoU and surface distances, use torchmetrics or MONAI."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from . import _checks
from ._equation import stencils
from ._evolution.problem import full_precision
from ._imaging.inputs import read_strokes
from ._imaging.scaling import standardize
from ._losses.constants import SCRIBBLE_LOSS
from ._losses.length import geodesic_length
from ._losses.soft_labels import soft_labels
from ._refiner.grids import Grid
from ._refiner.guide import read_guide
from ._refiner.logits import Logits
from ._runtime.mode import mode_of
from ._shapes.distance import signed_distance

__all__ = ["chan_vese_energy", "contour_length", "scribble_loss", "signed_distance_loss"]


def _checked(name: str, field: Tensor) -> Tensor:
    _checks.batch(name, field)
    _checks.finite(name, field)
    return field.to(_checks.working_dtype(field))


def signed_distance_loss(
    phi: Tensor, mask: Tensor, *, truncate: float = 5.0, spacing: _checks.Spacing = None
) -> Tensor:
    """The mean smooth-L1 gap between φ and the mask's signed distance, truncated at ±``truncate``.

    Far from the boundary φ need only be past the truncation, on the right side. A pixel on the
    wrong side has a gradient however far off it is.

    Args:
        phi: ``(B, K, *S)``.
        mask: The same shape, positive inside.
        truncate: In the units of ``spacing``. The loss is in units of it.
        spacing: The pixel size along each axis.

    Returns:
        A scalar.

    Raises:
        ValueError: If the shapes differ, ``truncate`` is not positive, or a value is not finite.
    """
    _checks.positive("truncate", truncate)
    phi = _checked("phi", phi) / truncate
    mask = _checks.field("mask", mask, phi, channels=phi.shape[1])
    target = (signed_distance(mask, spacing) / truncate).clamp(-1, 1).expand_as(phi)
    beyond = (target.abs() == 1) & (phi * target > 1)
    return F.smooth_l1_loss(torch.where(beyond, target, phi), target, beta=0.1)


def _perimeter(membership: Tensor, spacing: tuple[float, ...]) -> Tensor:
    floor = 1e-5 / min(spacing)  # keeps the root's gradient finite where the field is flat
    steepness = stencils.squared_norm(stencils.gradient(membership, spacing))
    density = steepness / (steepness + floor**2).sqrt()
    return density.sum(stencils.spatial_axes(density)) * math.prod(spacing)


def contour_length(phi: Tensor, *, spacing: _checks.Spacing = None) -> Tensor:
    """The length, or area, of each zero level: ``∫|∇σ(2φ/h)|``, h being the finest spacing.

    Args:
        phi: ``(B, K, *S)``, about a signed distance near its zero level.
        spacing: The pixel size along each axis. The result is in its units.

    Returns:
        ``(B, K)``.

    Raises:
        ValueError: If φ has not 4 or 5 axes, or a value that is not finite.

    References:
        The length term of :ref:`Chan and Vese <chan-vese>`.

    Example:
        >>> import torch_rdlse as rd
        >>> round(float(contour_length(rd.disk((32, 32), radius=8)[None, None])) / math.pi)
        16
    """
    phi = _checked("phi", phi)
    steps = _checks.spacing(spacing, phi.ndim - 2)
    return _perimeter(torch.sigmoid(phi * (2 / min(steps))), steps)


def chan_vese_energy(
    logits: Tensor, image: Tensor, *, mu: float = 0.02, spacing: _checks.Spacing = None
) -> Tensor:
    """The Chan-Vese energy, for training with no masks; the mean over the batch.

    It is the share of the image's variance that the classes' means leave unexplained, plus ``mu``
    times the boundary's length in units of the image's side. Neither depends on the image's size
    or intensity range. An empty mask scores 1.

    Args:
        logits: ``(B, K, *S)``. K = 1 is binary; K > 1 is softmax classes.
        image: ``(B, C, *S)``.
        mu: Raising it favours shorter, smoother boundaries.
        spacing: The pixel size along each axis. Only the ratios matter.

    Returns:
        A scalar.

    Raises:
        ValueError: If the grids differ, ``mu`` is negative, or a value is not finite.

    References:
        :ref:`Chan and Vese <chan-vese>`.
    """
    _checks.number("mu", mu, minimum=0)
    logits = _checked("logits", logits)
    image = standardize(_checks.field("image", image, logits))
    ndim = logits.ndim - 2
    steps = _checks.spacing(spacing, ndim)
    if logits.shape[1] == 1:
        logits = torch.cat([logits, torch.zeros_like(logits)], 1)
    classes = logits.softmax(1)
    moments = (classes.flatten(2)[:, :, None] * image.flatten(2)[:, None]).mean(-1)
    explained = (moments.square().mean(2) / (classes.flatten(2).mean(-1) + 1e-6)).sum(1)
    volume = math.prod(logits.shape[2:]) * math.prod(steps)
    length = _perimeter(classes, steps).sum(1) / 2 / volume ** ((ndim - 1) / ndim)
    return (image.square().flatten(1).mean(1) - explained + mu * length).mean()


def scribble_loss(
    logits: Tensor,
    image: Tensor,
    scribbles: Tensor,
    *,
    ignore_index: int = 255,
    weight: float = 1.0,
    spacing: _checks.Spacing = None,
) -> Tensor:
    """The whole loss for training a network from strokes, in 2D or 3D.

    It is the cross-entropy on the strokes, plus that on soft labels for all pixels. For those, an
    evolution carries the strokes and the network's belief out to the image's boundaries; no
    gradient passes through it. A third term is the boundaries' length away from the image's edges.
    Mark every object, and the background: a class with no stroke in an image is taken to be absent.

    Args:
        logits: ``(B, K, *S')``, interpolated if coarse. K = 1 is binary; K > 1 is softmax classes.
        image: ``(B, C, *S)``, in any normalisation.
        scribbles: ``(B, *S)`` class indices, which are 0 and 1 for K = 1.
        ignore_index: The value of an unmarked pixel.
        weight: Of the last two terms. At 0 this is partial cross-entropy.
        spacing: The pixel size along each axis. Only the ratios matter.

    Returns:
        A scalar.

    Raises:
        ValueError: If ``scribbles`` does not fit the image, or, on the CPU, holds a value that is
            neither a class nor ``ignore_index``.
        TypeError: If ``scribbles`` is not an integer tensor.

    References:
        :ref:`Zhang et al. <zhang>` for the evolution. The loss is this library's own.
    """
    _checks.batch("logits", logits)
    _checks.batch("image", image)
    _checks.number("weight", weight, minimum=0)
    lengths = _checks.relative_spacing(spacing, image.ndim - 2)
    like = logits.new_zeros((), dtype=_checks.working_dtype(logits))
    grid = Grid(like.expand(len(image), 1, *image.shape[2:]), mode_of(logits))
    with full_precision(logits.device):
        scores = grid.resize(Logits(logits, grid).values).contiguous()
        scores = scores if scores.shape[1] > 1 else torch.cat([torch.zeros_like(scores), scores], 1)
        _check_scribbles(scribbles, scores)
        strokes = read_strokes(scribbles, unmarked=ignore_index, classes=scores.shape[1]).masks
        log_probabilities = scores.log_softmax(1)
        guide = read_guide(image.detach(), None, None, grid).scaled()
        targets = soft_labels(log_probabilities.detach(), guide, strokes, lengths, grid.mode)
        targets = targets.mul_(weight / max(scribbles.numel(), 1))
        targets = targets + strokes / strokes.sum().clamp(min=1).to(like)
        entropy = -(log_probabilities * targets).sum()
        length = geodesic_length(log_probabilities.exp(), guide.pixels, lengths)
        return entropy + weight * SCRIBBLE_LOSS.length_weight * length


def _check_scribbles(scribbles: Tensor, scores: Tensor) -> None:
    shape = (len(scores), *scores.shape[2:])
    if not isinstance(scribbles, Tensor) or scribbles.is_floating_point():
        raise TypeError("scribbles must be a tensor of class indices; convert it with .long().")
    if scribbles.shape != shape or scribbles.device != scores.device:
        raise ValueError(
            f"scribbles is {tuple(scribbles.shape)} on {scribbles.device}; it must be {shape} on "
            f"{scores.device}, like the image with no channel axis."
        )
