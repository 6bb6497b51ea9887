"""From a label map to its blocks, their level sets, and the labels on the finer grid."""

import copy
import math
from collections.abc import Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ... import _checks
from ..._arrays import to_numpy, uploaded
from ..._evolution.backends import BACKENDS, with_backend
from ..._evolution.problem import full_precision
from ..._labels import enlarged, label_values
from ..._runtime.fallback import with_fallback
from ..._runtime.mode import Mode, mode_of
from ..._shapes.prior.layer import ShapePrior, checked_prior
from ..._shapes.segmentation import Segmentation
from ..layer import Refine
from ..sharing import restore_lost
from .blocks import BlockedLabels, blocks_of
from .constants import MASKS
from .enlarging import decide, enlarge, enlarge_and_decide
from .inputs import read_grid, read_labels
from .staircase import smooth_level_sets
from .tiles import Tile, Tiling


@torch.no_grad()
def refine_mask(
    labels: Any,
    image: Any = None,
    *,
    shape: Sequence[int] | None = None,
    spacing: _checks.Spacing = None,
    channel_axis: int | str | None = None,
    roi: Any = None,
    block: _checks.Spacing = None,
    layer: Refine | None = None,
    prior: ShapePrior | None = None,
    backend: str = "auto",
    as_is: bool = False,
) -> Segmentation[Any]:
    """Take the staircase off a saved mask, and move its boundaries onto the image's.

    It finds the blocks that the mask is made of, and evolves a level set for each label on them.
    With an image, the pretrained refiner then moves those. Every pixel gets one label, and no
    label is lost.

    Args:
        labels: ``(*S')``, a Boolean mask or a map of classes or instances with any values, as an
            array, a tensor or a Pillow image. It covers what the image covers. It may be smaller,
            or enlarged already, by any factor along each axis.
        image: ``(*S)``, with or without channels. With none, only the staircase goes.
        shape: With no image, the finer grid ``S``. The default is the labels' own.
        spacing: The size of the result's pixels along each axis. Only the ratios matter.
        channel_axis: The image's axis of channels, if it has one; ``"none"`` for a thin volume.
        roi: ``(*S)``, true where to work. Elsewhere, and where the image is NaN, the labels stay.
        block: The size of the blocks in pixels of ``labels``, as a number or one for each axis,
            in place of the size that is found. They begin at the first pixel.
        layer: The :class:`Refine` that reads the image; by default ``Refine.pretrained()``,
            with less ``caution`` if the blocks span two pixels or more.
        prior: A shape for the result, with the labels as its classes. It comes last, so it may
            drop a label, or change one outside ``roi``.
        backend: ``"fused"``, ``"torch"``, or ``"auto"`` for fused wherever it can serve.
        as_is: Take the image as it is, as :class:`Refine` can.

    Returns:
        A :class:`Segmentation` of tensors if ``labels`` is one, and else of NumPy arrays. Its
        ``mask`` is ``(*S)``, with the values and the dtype of ``labels``. Its ``phi`` is ``(*S)``
        too. That falls toward zero at every boundary, and is negative where the label is 0.

    Raises:
        ValueError: If the labels are larger than the image or ``shape``, have another number of
            axes, or hold NaN, colours or probabilities; if ``layer`` is ``multilabel``; or if
            the result would not fit in memory.
        TypeError: If they are not numbers.

    References:
        :ref:`Zhang et al. <zhang>`, Algorithm 1.

    Example:
        >>> import torch_rdlse as rd
        >>> coarse = rd.disk((16, 16), radius=5) > 0
        >>> rd.refine_mask(coarse, shape=(128, 128)).mask.shape
        torch.Size([128, 128])
    """
    _checks.choice("backend", backend, BACKENDS)
    values, prior = read_labels(labels), checked_prior(prior)
    device = next((x.device for x in (image, labels) if isinstance(x, Tensor)), torch.device("cpu"))
    shape, pixels, valid = read_grid(values, image, shape, channel_axis, roi, device)
    spacing = _checks.relative_spacing(spacing, len(shape))
    mode = with_backend(mode_of(torch.empty(0, device=device)), backend)

    blocked = blocks_of(values, block, shape, spacing)
    guide = None
    if pixels is not None:
        layer = _prepared(layer, blocked.longest, spacing, backend, device, as_is)
        guide = Guidance(layer, pixels, valid)
    mask, phi = with_fallback(mode, partial(_labelled, values, blocked, shape, valid, guide))

    steps = MASKS.rounds * MASKS.steps + (0 if guide is None else guide.layer.steps)
    result = Segmentation(mask, phi, steps, True, mode.backend)
    result = result if prior is None else prior.impose(result)
    if not isinstance(labels, Tensor):
        return result
    mask, phi = result.mask, result.phi
    tensors = torch.from_numpy(mask).to(labels.dtype), torch.from_numpy(phi)
    found_mask, found_phi = (uploaded(x, labels.device) for x in tensors)
    return Segmentation(found_mask, found_phi, steps, True, mode.backend)


class Guidance(NamedTuple):
    """What moves the level sets onto an image."""

    layer: Refine
    pixels: Tensor
    valid: Tensor | None

    def refined(self, scores: Tensor, tile: Tile) -> Tensor:
        window: Any = (..., *tile.window)
        within = None if self.valid is None else self.valid[window]
        return self.layer(scores, self.pixels[window], roi=within)


def _labelled(
    values: np.ndarray,
    blocked: BlockedLabels,
    shape: tuple[int, ...],
    valid: Tensor | None,
    guide: Guidance | None,
    mode: Mode,
) -> tuple[np.ndarray, np.ndarray]:
    """The mask and φ. Away from all boundaries, and where it is not ``valid``, a label stays."""
    given, by_rank = enlarged(values, shape), np.insert(blocked.names, 0, 0)
    mask, depth = given.copy(), np.ones(shape, np.float32)
    for tile in Tiling(blocked.ranks, blocked.blocks, shape, with_image=guide is not None):
        ranks, margin = _decided(tile, blocked, guide, mode)
        mask[tile.core], depth[tile.core] = by_rank.take(ranks), to_numpy(margin.clamp_(min=1e-6))
    if valid is not None:
        np.copyto(mask, given, where=~to_numpy(valid[0, 0]))
    if len(label_values(mask)) < len(blocked.names):
        mask = restore_lost(mask, given, blocked.names)
    return mask, np.negative(depth, out=depth, where=mask == 0)


def _decided(
    tile: Tile, blocked: BlockedLabels, guide: Guidance | None, mode: Mode
) -> tuple[np.ndarray, Tensor]:
    """From a tile's blocks to their level sets, and on to each pixel's rank and its margin."""
    with full_precision(mode.device):
        if guide is None:
            ranks, margin = enlarge_and_decide(tile, _smoothed(tile, blocked.spacing, mode), mode)
            return ranks, margin.tanh_()
        if blocked.longest == 1:  # with no blocks, ramps would only make small objects look unsure
            scores = enlarge(2.0 * uploaded(_insides(tile), mode.device) - 1, tile.places)
        else:
            scores = enlarge(_smoothed(tile, blocked.spacing, mode), tile.places).tanh_()
        return decide(tile, guide.refined(scores, tile))


def _prepared(
    layer: Refine | None,
    block: float,
    spacing: tuple[float, ...],
    backend: str,
    device: torch.device,
    as_is: bool,
) -> Refine:
    if layer is not None and not isinstance(layer, Refine):
        raise TypeError(f"layer must be a Refine; got {type(layer).__name__}.")
    if layer is None:
        layer = copy.copy(_pretrained(device))
        if block >= MASKS.min_unsure:
            layer.caution = MASKS.unsure_caution
    elif all(x.device == device for x in layer.parameters()):
        layer = copy.copy(layer)
    else:
        layer = copy.deepcopy(layer).to(device)
    if layer.multilabel:
        raise ValueError("The labels of a mask compete; pass a layer without multilabel.")
    layer.spacing, layer.backend, layer.as_is = spacing, backend, as_is or layer.as_is
    return layer


@cache
def _pretrained(device: torch.device) -> Refine:
    with torch.inference_mode(False):
        return Refine.pretrained()._apply(lambda weight: uploaded(weight, device))


def _insides(tile: Tile) -> np.ndarray:
    """``(K, 1, *blocks)`` masks, or that of the second of two classes."""
    insides = (tile.owners == tile.ranks)[:, None]
    return insides[1:] if len(insides) == 2 else insides


def _smoothed(tile: Tile, spacing: tuple[float, ...], mode: Mode) -> Tensor:
    """Their level sets."""
    inside = torch.from_numpy(_insides(tile))
    inside = inside if inside.numel() <= MASKS.host_blocks else uploaded(inside, mode.device)
    phi = smooth_level_sets(inside, spacing, mode)
    phi.div_(math.prod(spacing) ** (1 / len(spacing)))  # in blocks of the average width
    return uploaded(phi, mode.device)
