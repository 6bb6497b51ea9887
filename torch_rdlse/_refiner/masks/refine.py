"""From a label map to its blocks, their level sets, and the labels on the finer grid."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import _checks
from ..._arrays import to_numpy, uploaded
from ..._evolution.backends import BACKENDS, with_backend
from ..._evolution.problem import full_precision
from ..._imaging.inputs import read_label_map
from ..._labels import enlarged, label_values, notice_of
from ..._runtime.fallback import with_fallback
from ..._runtime.mode import Mode, mode_of
from ..._shapes.prior.layer import ShapePrior, checked_prior
from ..._shapes.segmentation import Segmentation
from ..layer import Refine
from ..sharing import Box, restore_lost
from .blocks import BlockedLabels, blocks_of
from .constants import MASKS
from .enlarging import decide, enlarge_and_decide
from .guidance import Guidance
from .inputs import read_grid
from .level_sets import level_sets, smoothed
from .reach import around_small_parts, estimated_reach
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
    reach: float | None = None,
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
        reach: With an image, how far the outlines may be off, in its pixels along the finest axis.
            None moves further. By default a mask of blocks may be off by about two of them. For any
            other, such as a polygon, it is estimated from how far a trial moves the outlines, and
            parts under 5 pixels in radius then stay. A ``layer`` from :func:`fit` has its own.
        layer: The :class:`Refine` that reads the image; by default ``Refine.pretrained()``,
            with less ``caution`` if the blocks or the reach span two pixels or more.
        prior: A shape for the result, with the labels as its classes. It comes last, so it may
            drop a label, or change one outside ``roi``.
        backend: ``"fused"``, ``"torch"``, or ``"auto"`` for fused wherever it can serve.
        as_is: Take the image as it is, as :class:`Refine` can.

    Returns:
        A :class:`Segmentation` of tensors if ``labels`` is one, and else of NumPy arrays. Its
        ``mask`` is ``(*S)``, with the values and the dtype of ``labels``. Its ``phi`` is ``(*S)``
        too. That falls toward zero at every boundary, and is negative where the label is 0.
        If next to nothing has changed, its ``notice`` says so.

    Raises:
        ValueError: If the labels are larger than the image or ``shape``, have another number of
            axes, or hold NaN, colours or probabilities; if ``layer`` is ``multilabel``; if
            ``reach`` is not positive or has no image; or if the result would not fit in memory.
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
    values, prior = read_label_map(labels, (2, 3), "one image or volume"), checked_prior(prior)
    device = next((x.device for x in (image, labels) if isinstance(x, Tensor)), torch.device("cpu"))
    shape, pixels, valid = read_grid(values, image, shape, channel_axis, roi, device)
    spacing = _checks.relative_spacing(spacing, len(shape))
    mode, group = (
        mode_of(torch.empty(0, device=device)),
        "masks" if pixels is None else "pretrained",
    )
    mode = with_backend(mode, backend, group=group, pixels=math.prod(shape))
    if reach is not None:
        _checks.positive("reach", reach)
        if pixels is None:
            raise ValueError("reach needs an image to move outlines onto; give one, or drop it.")

    blocked, given = blocks_of(values, block, shape, spacing), enlarged(values, shape)
    guide = None if pixels is None else Guidance.of(layer, pixels, valid, spacing, backend, as_is)
    if guide is not None and reach is not None:
        guide = guide._replace(reach=float(reach), is_limit=True)
    elif guide is not None and (tuned_for := guide.layer.reach):
        guide = guide._replace(reach=tuned_for)
    elif guide is not None and blocked.longest == 1 and guide.layer._is_local():
        guide = _with_estimate(guide, blocked.ranks, mode)
        valid = guide.valid
    mask, phi = with_fallback(mode, partial(_labelled, given, blocked, valid, guide))

    steps = MASKS.rounds * MASKS.steps + (0 if guide is None else guide.layer.steps)
    result = Segmentation(mask, phi, steps, True, mode.backend)
    result = result if prior is None else prior.impose(result)
    notice = notice_of(given, result.mask, image=guide is not None, reach=reach)
    result = replace(result, notice=notice)
    if not isinstance(labels, Tensor):
        return result
    mask, phi = result.mask, result.phi
    tensors = torch.from_numpy(mask).to(labels.dtype), torch.from_numpy(phi)
    found_mask, found_phi = (uploaded(x, labels.device) for x in tensors)
    return Segmentation(found_mask, found_phi, steps, True, mode.backend, notice=result.notice)


def _with_estimate(guide: Guidance, labels: np.ndarray, mode: Mode) -> Guidance:
    """With the reach of a mask that has no blocks. Its small parts are then left as they are."""
    reach = estimated_reach(labels, partial(_trial, labels, guide, mode))
    if reach > 1 and (small := around_small_parts(labels)).any():
        valid = uploaded(torch.from_numpy(~small)[None, None], mode.device)
        guide = guide._replace(valid=valid if guide.valid is None else valid & guide.valid)
    return guide._replace(reach=reach)


def _trial(labels: np.ndarray, guide: Guidance, mode: Mode, box: Box, reach: float) -> np.ndarray:
    """The labels in a box of a mask that has no blocks, after a call with this reach."""
    part, guide = labels[box], guide.within(box)._replace(reach=reach)
    blocked = blocks_of(part, 1, part.shape, guide.spacing)
    return with_fallback(mode, partial(_labelled, part, blocked, guide.valid, guide))[0]


def _labelled(
    given: np.ndarray,
    blocked: BlockedLabels,
    valid: Tensor | None,
    guide: Guidance | None,
    mode: Mode,
) -> tuple[np.ndarray, np.ndarray]:
    """The mask and φ. Away from all boundaries, and where it is not ``valid``, a label stays."""
    shape, by_rank = given.shape, np.insert(blocked.names, 0, 0)
    reach = None if guide is None else np.divide(guide.reach, guide.spacing)
    mask, depth = given.copy(), np.ones(shape, np.float32)
    for tile in Tiling(blocked.ranks, blocked.blocks, shape, reach):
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
            ranks, margin = enlarge_and_decide(tile, smoothed(tile, blocked.spacing, mode), mode)
            return ranks, margin.tanh_()
        phi, reach = level_sets(
            tile, blocked, guide.spacing, guide.reach, mode, is_limit=guide.is_limit
        )
        return decide(tile, guide.within(tile.window).refined(phi, reach, blocked.longest))
