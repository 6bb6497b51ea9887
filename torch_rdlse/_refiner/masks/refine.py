"""From a label map to its blocks, their level sets, and the labels on the finer grid."""

import copy
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import _checks
from ..._arrays import to_numpy, uploaded
from ..._evolution.backends import BACKENDS, choose_backend
from ..._evolution.loop import full_precision
from ..._imaging.inputs import read_image, read_valid
from ..._imaging.staircases import Blocks, find_blocks
from ..._labels import enlarged, label_values, sampled
from ..._shapes.prior.layer import ShapePrior, checked_prior
from ..._shapes.segmentation import Segmentation
from ..layer import Refine
from ..sharing import restore_lost
from .constants import MASKS
from .enlarging import decide, enlarge, enlarge_and_decide
from .inputs import read_labels, result_shape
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
        layer: The :class:`Refine` that looks at the image; by default ``Refine.pretrained()``,
            with less ``caution`` if the blocks span two pixels or more.
        prior: A shape for the result, with the labels as its classes. It comes last, so it may
            drop a label, or change one outside ``roi``.
        backend: ``"fused"``, ``"torch"``, or ``"auto"`` for fused wherever it can serve.

    Returns:
        A :class:`Segmentation` of tensors if ``labels`` is one, and else of NumPy arrays. Its
        ``mask`` is ``(*S)``, with the values and the dtype of ``labels``. Its ``phi`` is ``(*S)``
        too. That falls toward zero at every boundary, and is negative where the label is 0.

    Raises:
        ValueError: If the labels are larger than the image or ``shape``, have another number of
            axes, or hold NaN, colours or probabilities; or if ``layer`` is ``multilabel``.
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
    pixels = None if image is None else read_image(image, channel_axis)[None]
    shape = result_shape(values.shape, None if pixels is None else tuple(pixels.shape[2:]), shape)
    device = next((x.device for x in (image, labels) if isinstance(x, Tensor)), torch.device("cpu"))
    grid = torch.zeros((), device=device).expand(1, 1, *shape)
    if pixels is not None and pixels.dtype == torch.float64 and device.type != "cpu":
        pixels = pixels.float()  # the work is in float32, and MPS has no other
    valid = read_valid(grid if pixels is None else pixels, roi)
    pixels, valid = (x if x is None else uploaded(x, device) for x in (pixels, valid))
    spacing, backend = (
        _checks.relative_spacing(spacing, len(shape)),
        choose_backend(backend, device),
    )

    names, own_blocks = label_values(values), _blocks(values, block)
    centres = [x.centres(size) for x, size in zip(own_blocks, values.shape, strict=True)]
    ranks = np.searchsorted(names, sampled(values, centres)).astype(np.min_scalar_type(len(names)))
    blocks = [x.scaled(a / b) for x, a, b in zip(own_blocks, shape, values.shape, strict=True)]
    block_spacing = _checks.relative_spacing(
        [x.size * h for x, h in zip(blocks, spacing, strict=True)], len(shape)
    )
    longest = max(x.size for x in blocks)
    layer = None if pixels is None else _prepared(layer, longest, spacing, backend, device)

    given, by_rank = enlarged(values, shape), np.insert(names, 0, 0)  # ranks count from 1
    mask, depth = given.copy(), np.ones(shape, np.float32)
    for tile in Tiling(ranks + 1, blocks, shape, with_image=layer is not None):
        with full_precision(grid):
            if layer is None or pixels is None:
                smooth = _smoothed(tile, block_spacing, backend, device)
                found, lead = enlarge_and_decide(tile, smooth, backend)
                lead.tanh_()
            else:
                if longest == 1:  # with no blocks, ramps would only make small objects look unsure
                    scores = enlarge(2.0 * uploaded(_insides(tile), device) - 1, tile.places)
                else:
                    smooth = _smoothed(tile, block_spacing, backend, device)
                    scores = enlarge(smooth, tile.places).tanh_()
                window: Any = (..., *tile.window)
                within = None if valid is None else valid[window]
                found, lead = decide(tile, layer(scores, pixels[window], roi=within))
        mask[tile.core], depth[tile.core] = by_rank.take(found), to_numpy(lead.clamp_(min=1e-6))
    if valid is not None:
        np.copyto(mask, given, where=~to_numpy(valid[0, 0]))
    if len(label_values(mask)) < len(names):
        mask = restore_lost(mask, given, names)

    phi = np.negative(depth, out=depth, where=mask == 0)
    steps = MASKS.rounds * MASKS.steps + (0 if layer is None else layer.steps)
    if prior is not None:
        shaped = prior.impose(Segmentation(mask, phi, steps, True, backend))
        mask, phi = shaped.mask, shaped.phi
    if isinstance(labels, Tensor):
        tensors = torch.from_numpy(mask).to(labels.dtype), torch.from_numpy(phi)
        found_mask, found_phi = (uploaded(x, labels.device) for x in tensors)
        return Segmentation(found_mask, found_phi, steps, True, backend)
    return Segmentation(mask, phi, steps, True, backend)


def _prepared(
    layer: Refine | None,
    block: float,
    spacing: tuple[float, ...],
    backend: str,
    device: torch.device,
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
    layer.spacing, layer.backend = spacing, backend
    return layer


@functools.cache
def _pretrained(device: torch.device) -> Refine:
    with torch.inference_mode(False):
        return Refine.pretrained()._apply(lambda weight: uploaded(weight, device))


def _blocks(values: np.ndarray, block: _checks.Spacing) -> list[Blocks]:
    if block is None:
        return find_blocks(values)
    sizes = np.ravel(to_numpy(block))
    if len(sizes) not in (1, values.ndim) or not ((sizes >= 1) & (sizes < math.inf)).all():
        raise ValueError(f"block must be a number from 1, or one for each axis; got {block!r}.")
    return [Blocks(float(size)) for size in np.broadcast_to(sizes, values.ndim)]


def _insides(tile: Tile) -> np.ndarray:
    """``(K, 1, *blocks)`` masks, or that of the second of two classes."""
    insides = (tile.owners == tile.ranks)[:, None]
    return insides[1:] if len(insides) == 2 else insides


def _smoothed(tile: Tile, spacing: tuple[float, ...], backend: str, device: torch.device) -> Tensor:
    """Their level sets."""
    inside = torch.from_numpy(_insides(tile))
    inside = inside if inside.numel() <= MASKS.host_blocks else uploaded(inside, device)
    phi = smooth_level_sets(inside, spacing, backend)
    phi.div_(math.prod(spacing) ** (1 / len(spacing)))  # in blocks of the average width
    return uploaded(phi, device)
