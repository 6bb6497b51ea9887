"""The fixed solver, for an image and no wish to tune."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._arrays import as_tensor, to_numpy
from .._equation.models import GAC, Model, as_model
from .._equation.regularizers import _Regularizer
from .cleaning import Scene
from .close_up import close_up
from .inputs import read_image, read_pixels, read_spacing, read_valid, scenes_of
from .kept import KeptTopology
from .loop import Segmentation, solve
from .multiphase import Multiphase, read_labels
from .starts import read_start
from .stopping import TOLERANCE
from .two_phase import TwoPhase

_MAX_STEPS = 5000


def segment(
    image: Any,
    model: Model | Callable[..., Tensor] | None = None,
    *,
    init: Any = None,
    channel_axis: int | str | None = None,
    callback: Callable[[Segmentation], Any] | None = None,
    **options: Any,
) -> Segmentation:
    """Segment one image or volume. NumPy in gives NumPy out; a tensor gives tensors on its device.

    Intensities are normalised so that the two phases differ by 1. With no ``init``, the
    foreground is the phase with fewer pixels, and the brighter one on a tie. An image that is
    constant, or nothing but noise, gives an empty mask, or ``init`` if there is one. Hot pixels,
    padding and burnt-in marks are passed over.

    Args:
        image: ``(H, W)`` or ``(D, H, W)``, with one more axis if ``channel_axis`` names it.
            Or a Pillow image of any mode.
        model: The default is Chan-Vese, with its weights set from the image's noise.
        init: The start: a mask, a φ (a float array with negative values), a box as slices such as
            ``np.s_[10:40, 5:60]``, or seed points ``[(row, column), ...]``. The default is a
            threshold; for an edge model that shrinks, it is the image's frame.
        channel_axis: The axis that holds channels; ``"none"`` states that a thin array has none.
        callback: Called with the :class:`Segmentation` so far.
        **options: Those of :func:`segment_batch`, such as ``roi`` and ``spacing``.

    Example:
        >>> import skimage.data, torch_rdlse as rd
        >>> result = rd.segment(skimage.data.coins())
        >>> result.mask.shape, result.converged
        ((303, 384), True)
    """
    pixels = read_image(image, channel_axis)

    def single(batch: Segmentation) -> Segmentation:
        mask, phi = batch.mask[0], batch.phi[0]
        if not isinstance(image, Tensor):
            mask, phi = mask.cpu().numpy(), phi.cpu().numpy()
        return Segmentation(mask, phi, int(batch.steps), bool(batch.converged), batch.backend)

    observer = None if callback is None else lambda batch: callback(single(batch))
    starts = None if init is None else [init]
    return single(segment_batch(pixels[None], model, init=starts, callback=observer, **options))


@torch.no_grad()
def segment_batch(
    images: Any,
    model: Model | Callable[..., Tensor] | None = None,
    *,
    init: Any = None,
    roi: Any = None,
    spacing: _checks.Spacing = None,
    phases: int | None = None,
    keep_topology: bool = False,
    max_steps: int = _MAX_STEPS,
    tolerance: float | None = TOLERANCE,
    callback: Callable[[Segmentation], Any] | None = None,
    callback_every: int = 1,
    progress: bool = False,
    dt1: float | None = None,
    dt2: float | None = None,
    scheme: str = "stable",
    regularizer: str | _Regularizer = "rd",
    backend: str = "auto",
) -> Segmentation:
    """:func:`segment` for a ``(B, C, *S)`` batch. Each sample stops on its own.

    Args:
        images: ``(B, C, *S)``.
        model: As for :func:`segment`.
        init: One start of :func:`segment` for each sample, or an array ``(B, 1, *S)``.
        roi: A mask of where to work, ``(*S)`` or one for each sample. The rest, and any pixel that
            is NaN or masked, enters no mean and no edge, and is background in the result.
        spacing: The pixel size along each axis. Only the ratios matter: lengths in the model are
            in pixels of the finest axis.
        phases: Split into this many competing phases, labelled darkest first. ``init`` is then an
            array of labels.
        keep_topology: Keep the start's components, holes and handles. Objects are connected
            across corners, and the background across faces and beyond the image.
        max_steps: The most iterations to run.
        tolerance: A contour rests when fewer pixels than this share of its length would change
            side in the next 200 steps. None always runs ``max_steps``.
        callback: Called with the :class:`Segmentation` so far.
        callback_every: The steps between two calls.
        progress: Show a progress bar.
        dt1: As for :class:`RDLSE`, like ``dt2``, ``scheme``, ``regularizer`` and ``backend``.

    Returns:
        ``mask`` is ``(B, *S)``; ``phi`` is ``(B, *S)``, or ``(B, K, *S)`` with ``phases``.
    """
    pixels = read_pixels("images", images)
    _checks.batch("images", pixels)
    _checks.count("The batch size", len(pixels), minimum=1)
    _checks.count("max_steps", max_steps)
    _checks.count("callback_every", callback_every, minimum=1)
    if tolerance is not None:
        _checks.number("tolerance", tolerance, minimum=0)
    lengths = read_spacing(spacing, pixels.ndim - 2)
    model = None if model is None else as_model(model)
    options = dict(dt1=dt1, dt2=dt2, scheme=scheme, regularizer=regularizer, backend=backend)  # noqa: C408
    # Whoever watches, or sets the steps, wants the contour's way and not only its end.
    may_skip = (
        callback is None and tolerance is not None and max_steps >= _MAX_STEPS and dt1 is None
    )
    if phases is not None:
        _checks.count("phases", phases, minimum=2)

    def dynamics_of(model: Model | None) -> TwoPhase | Multiphase:
        if phases is not None:
            return Multiphase(model, lengths, phases, **options)
        seeded, size = init is not None, pixels[0, 0].numel()
        return TwoPhase(model, lengths, seeded, size, keep_topology, may_skip, **options)

    def run(
        part: Tensor, known: Tensor | None, starts: list[Tensor] | None, model: Model | None
    ) -> Segmentation:
        dynamics, scenes = dynamics_of(model), scenes_of(part, known, lengths)
        valid = Scene.valid_of(scenes)

        def result(*state: Tensor) -> Segmentation:
            return _result(*state, valid=valid, phases=phases, backend=dynamics.backend)

        begun = [dynamics.begin(scenes, starts)]
        final = solve(
            begun,
            KeptTopology(dynamics, valid) if keep_topology else dynamics,
            max_steps=max_steps,
            tolerance=tolerance,
            observe=None if callback is None else lambda *x: callback(_like(images, result(*x))),
            observe_every=callback_every,
            progress=progress,
            busy=dynamics.busy if isinstance(dynamics, TwoPhase) else tuple,
        )
        return result(*final)

    known, starts, found = read_valid(pixels, roi), _starts(init, pixels, phases), None
    usual = phases is None and not keep_topology and scheme == "stable" and regularizer == "rd"
    if may_skip and usual and isinstance(model, GAC) and starts and len(starts) == 1:
        found = close_up(run, pixels, known, starts[0], model, lengths)
    return _like(images, found or run(pixels, known, starts, model))


def _result(
    phi: Tensor, *progress: Tensor, valid: Tensor | None, phases: int | None, backend: str
) -> Segmentation:
    if valid is not None:
        phi = phi.where(valid, -1.0)
        if phases is not None:
            phi[:, :1].masked_fill_(~valid, 1.0)
    mask, phi = (phi[:, 0] > 0, phi[:, 0]) if phases is None else (phi.max(1).indices, phi)
    steps, converged = progress
    return Segmentation(mask, phi, steps, converged, backend)


def _like(images: Any, found: Segmentation) -> Segmentation:
    """In NumPy, unless the images are tensors."""
    if isinstance(images, Tensor):
        return found
    mask, phi, steps, converged = map(
        to_numpy, (found.mask, found.phi, found.steps, found.converged)
    )
    return Segmentation(mask, phi, steps, converged, found.backend)


def _starts(init: Any, images: Tensor, phases: int | None) -> list[Tensor] | None:
    if init is None:
        return None
    if getattr(init, "ndim", 0) == images.ndim and init.shape[1] == 1:
        init = init[:, 0]
    if len(init) != len(images):
        raise ValueError(f"init has {len(init)} starts for {len(images)} images; give one each.")
    shape = tuple(images.shape[2:])
    if phases is None:
        return [read_start(start, shape) for start in init]
    return [read_labels(as_tensor("init", start), shape, phases) for start in init]
