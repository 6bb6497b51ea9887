"""The fixed solver, for an image and no wish to tune."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._arrays import Array, PillowImage, to_numpy
from .._equation.models import Model, Threshold, as_model
from .._equation.regularizers import _Regularizer
from .._imaging.inputs import read_image, read_pixels, read_valid, windowed
from .constants import SOLVER
from .equation import default_scheme
from .loop import Dynamics, Schedule, solve
from .maps import read_maps, with_weights
from .multiphase import Multiphase
from .notices import notice_of
from .preprocessing.artefacts import MaskedImage, joint_valid, remove_artefacts
from .result import Callback, Segmentation, converting, like, only_sample
from .speedups.crop import solve_in_crop
from .starts import read_starts
from .task import Task
from .topology_constraint import TopologyConstraint
from .two_phase.dynamics import TwoPhase


def segment(
    image: Array | PillowImage | Sequence[Any],
    model: Model | Callable[..., Tensor] | None = None,
    *,
    init: Any = None,
    edge: Any = None,
    velocity: Any = None,
    channel_axis: int | str | None = None,
    roi: Any = None,
    spacing: _checks.Spacing = None,
    phases: int | None = None,
    keep_topology: bool = False,
    as_is: bool = False,
    intensity_window: tuple[float, float] | None = None,
    max_steps: int = SOLVER.max_steps,
    tolerance: float | None = SOLVER.tolerance,
    callback: Callback | None = None,
    callback_every: int = 1,
    progress: bool = False,
    dt1: float | None = None,
    dt2: float | None = None,
    scheme: str | None = None,
    regularizer: str | _Regularizer = "rd",
    backend: str = "auto",
    **weights: Any,
) -> Segmentation[Array]:
    """Segment one image or volume, by evolving a contour until it rests.

    Intensities are normalised so that the two phases differ by 1. With no ``init``, the
    foreground is the phase with fewer pixels, and the brighter one on a tie. An image that is
    constant, or nothing but noise, gives an empty mask, or ``init`` if there is one. Hot pixels,
    padding and burnt-in marks are passed over, unless ``as_is``. A :class:`Threshold` reads the
    image as it is, in its own units. The result has no gradient, and parts of the work are done on
    the host, in NumPy and SciPy; :class:`RDLSE` is all PyTorch.

    Args:
        image: ``(H, W)`` or ``(D, H, W)``, with one more axis if ``channel_axis`` names it.
            Or a Pillow image of any mode.
        model: :class:`ChanVese`, :class:`GAC`, :class:`Threshold` or any other model of
            :class:`RDLSE`. The default is Chan-Vese, with its weights set from the image's noise.
        init: The start: a mask ``(*S)``, a φ (a float array with negative values), a box as slices
            such as ``np.s_[10:40, 5:60]``, or seed points ``[(row, column), ...]``. The default is
            a threshold; for an edge model that shrinks, it is the image's frame. Under a positive
            balloon, a part of a mask that is too thin to grow, such as one pixel, acts as seeds.
        edge: For :class:`GAC` and :class:`EdgeBased`, ``(*S)``: an edge indicator in place of the
            image's, from 0 on an edge to 1 far from any.
        velocity: ``(len(S), *S)``: a flow that carries the contour, in array order.
        channel_axis: The axis that holds channels; ``"none"`` states that a thin array has none.
        roi: ``(*S)``, a mask of where to work. The rest, and any pixel that is NaN or masked,
            enters no mean and no edge, and is background in the result.
        spacing: The pixel size along each axis. Only the ratios matter: lengths in the model are
            in pixels of the finest axis.
        phases: Split into this many competing phases, labelled darkest first. ``init`` is then an
            array of labels.
        keep_topology: Keep the start's components, holes and handles. Objects are connected
            across corners, and the background across faces and beyond the image.
        as_is: Take every pixel for part of the scene. None is then passed over as a hot pixel,
            padding or a mark, and no phase is left out for lying far from ``init`` in intensity.
        intensity_window: ``(low, high)`` in the image's units, such as ``(-160, 240)`` for soft
            tissue in a CT. Values beyond it are clipped, and the image is then taken ``as_is``.
        max_steps: The most iterations to run. It only ends a run, and changes no step of it.
        tolerance: A contour rests when fewer pixels than this share of its length would change
            side in the next 200 steps. None always runs ``max_steps``, and a :class:`GAC` then
            goes all of its way step by step, and does not jump across open space.
        callback: Called with the :class:`Segmentation` so far. The result stays the same, but for
            rounding in Chan-Vese's global means.
        callback_every: The steps between two calls.
        progress: Show a progress bar.
        dt1: As for :class:`RDLSE`. With this too, a :class:`GAC` goes step by step.
        dt2: As for :class:`RDLSE`.
        regularizer: Likewise.
        backend: Likewise.
        scheme: Likewise. The default is ``"upwind"`` for :class:`Threshold`, :class:`Motion`, a
            user's speed, and a :class:`GAC` whose ``balloon`` is a map that is positive only in
            places, or whose ``curvature`` is below 1; else ``"stable"``.
        **weights: In place of the model's own, such as ``balloon=``. Here or in the model, a weight
            may be a map ``(*S)``.

    Returns:
        A :class:`Segmentation`. ``mask`` is ``(*S)``; ``phi`` is ``(*S)``, or ``(K, *S)`` with
        ``phases``. A tensor gives tensors on its device, and all else gives NumPy arrays.

    Warns:
        UserWarning: If the contour from ``init`` vanishes, or from a seed floods the image. The
            result's ``notice`` has the same text: the likely cause, and what to change.

    Raises:
        ValueError: If it is unclear which axis holds channels, a pixel is infinite, ``init`` is
            empty, ``init``, ``roi`` or a map does not fit the image, or an option or a map is
            out of range.
        TypeError: If the image is no array of real numbers, ``model`` is no model, or it has no
            use for a map.

    References:
        :ref:`Zhang et al. <zhang>`, Algorithm 1. :ref:`Han et al. <han>` for ``keep_topology``.

    Example:
        >>> import skimage.data, torch_rdlse as rd
        >>> result = rd.segment(skimage.data.coins())
        >>> result.mask.shape, result.converged
        ((303, 384), True)
    """
    batch = segment_batch(
        read_image(image, channel_axis)[None],
        model,
        init=None if init is None else [init],
        edge=edge,
        velocity=velocity,
        roi=roi,
        spacing=spacing,
        phases=phases,
        keep_topology=keep_topology,
        as_is=as_is,
        intensity_window=intensity_window,
        max_steps=max_steps,
        tolerance=tolerance,
        callback=converting(callback, only_sample, partial(like, image)),
        callback_every=callback_every,
        progress=progress,
        dt1=dt1,
        dt2=dt2,
        scheme=scheme,
        regularizer=regularizer,
        backend=backend,
        **weights,
    )
    return like(image, only_sample(batch))


@torch.no_grad()
def segment_batch(
    images: Array | Sequence[Any],
    model: Model | Callable[..., Tensor] | None = None,
    *,
    init: Any = None,
    edge: Any = None,
    velocity: Any = None,
    roi: Any = None,
    spacing: _checks.Spacing = None,
    phases: int | None = None,
    keep_topology: bool = False,
    as_is: bool = False,
    intensity_window: tuple[float, float] | None = None,
    max_steps: int = SOLVER.max_steps,
    tolerance: float | None = SOLVER.tolerance,
    callback: Callback | None = None,
    callback_every: int = 1,
    progress: bool = False,
    dt1: float | None = None,
    dt2: float | None = None,
    scheme: str | None = None,
    regularizer: str | _Regularizer = "rd",
    backend: str = "auto",
    **weights: Any,
) -> Segmentation[Array]:
    """:func:`segment` for a batch, with the same options. Each sample stops on its own.

    Args:
        images: ``(B, C, *S)``, or a list of Pillow images of one size.
        init: A list with one start of :func:`segment` for each sample, or an array ``(B, 1, *S)``.
        roi: ``(*S)`` for all samples, or ``(B, *S)`` or ``(B, 1, *S)``.
        edge: Likewise, as is a weight that is a map.
        velocity: ``(len(S), *S)`` for all samples, or ``(B, len(S), *S)``.

    Returns:
        A :class:`Segmentation`. ``mask`` is ``(B, *S)``; ``phi`` is ``(B, *S)``, or ``(B, K, *S)``
        with ``phases``. ``steps`` and ``converged`` are ``(B,)``.

    Raises:
        ValueError: If the batch is empty, ``init`` has too few or too many starts, or as for
            :func:`segment`.
        TypeError: As for :func:`segment`.

    References:
        :ref:`Zhang et al. <zhang>`, Algorithm 1.
    """
    pixels = read_pixels("images", images)
    _checks.batch("images", pixels)
    _checks.count("The batch size", len(pixels), minimum=1)
    if phases is not None:
        _checks.count("phases", phases, minimum=2)
    device, pixels = pixels.device, pixels.cpu()
    valid = read_valid(pixels, roi)
    model = with_weights(None if model is None else as_model(model), weights)
    maps = read_maps(model, edge, velocity, pixels, valid)
    scheme = default_scheme(model, maps) if scheme is None else scheme
    task = Task(
        device=device,
        images=pixels if intensity_window is None else windowed(pixels, intensity_window),
        valid=valid,
        starts=read_starts(init, pixels, phases),
        model=model,
        maps=maps,
        spacing=_checks.relative_spacing(spacing, pixels.ndim - 2),
        phases=phases,
        keep_topology=keep_topology,
        as_is=as_is or intensity_window is not None or isinstance(model, Threshold),
        numerics=dict(dt1=dt1, dt2=dt2, scheme=scheme, regularizer=regularizer, backend=backend),  # noqa: C408
        schedule=Schedule(max_steps, callback_every, tolerance, progress),
    )
    callback = converting(callback, partial(like, images))
    result = solve_in_crop(_solve, task, callback) or _solve(task, callback)
    return like(images, _with_notices(result, task))


def _with_notices(result: Segmentation[Tensor], task: Task) -> Segmentation[Tensor]:
    if task.starts is None or task.phases is not None:
        return result
    regions = [None] * len(task.starts) if task.valid is None else to_numpy(task.valid[:, 0])
    starts = (to_numpy(x if x.dtype == torch.bool else x > 0) for x in task.starts)
    notices = tuple(map(partial(notice_of, task.model), to_numpy(result.mask), starts, regions))
    for sample, notice in enumerate(notices):
        if notice:
            which = f"Sample {sample}: " * (len(notices) > 1)
            warnings.warn(which + notice, stacklevel=_checks.callers_level())
    return replace(result, notice=notices) if any(notices) else result


def _solve(task: Task, callback: Callback | None) -> Segmentation[Tensor]:
    if "edge" in task.maps and task.starts is not None:  # then nothing is read from the image
        masks = [None] * len(task.images) if task.valid is None else task.valid.split(1)
        images = list(map(MaskedImage, task.images.split(1), masks))
    else:
        images = remove_artefacts(task.images, task.valid, task.spacing, as_is=task.as_is)
    dynamics: Dynamics = TwoPhase(task, images) if task.phases is None else Multiphase(task, images)
    if task.keep_topology:
        dynamics = TopologyConstraint(dynamics, joint_valid(images, task.device))
    return solve(dynamics, task.schedule, callback)
