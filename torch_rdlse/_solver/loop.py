"""The loop that runs each sample of a batch until its contour rests."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from .. import _checks
from .._arrays import to_numpy
from .stopping import CHECK_EVERY, TOLERANCE, is_resting


@dataclass(frozen=True)
class Segmentation:
    """The result of :func:`segment`. From :func:`segment_batch`, each field has a batch axis.

    Attributes:
        mask: Boolean, of the image's spatial shape; with ``phases=K``, labels from 0 to K − 1.
        phi: The level set, positive inside; with ``phases=K``, one for each phase.
        steps: The iterations that ran.
        converged: Whether the contour came to rest within ``max_steps``.
        backend: ``"fused"`` or ``"torch"``.
    """

    mask: Any
    phi: Any
    steps: Any
    converged: Any
    backend: str


class Dynamics(Protocol):
    """How a batch evolves."""

    backend: str

    def advance(self, phi: Tensor, steps: int, first: int) -> Tensor: ...

    def keep(self, phi: Tensor, samples: Tensor) -> None:
        """From now on evolve only these samples of the current batch; ``phi`` is their state."""


def solve(
    starts: list[Tensor],
    dynamics: Dynamics,
    *,
    max_steps: int,
    tolerance: float | None,
    observe: Callable[[Tensor, Tensor, Tensor], None] | None,
    observe_every: int,
    progress: bool,
    busy: Callable[[], tuple[slice, ...]] = tuple,
) -> tuple[Tensor, Tensor, Tensor]:
    """φ, steps and convergence. The start is taken out of ``starts``, so that it can be freed.

    ``busy`` gives a box outside which nothing needs checking.
    """
    from tqdm import tqdm

    phi = checked = starts.pop()
    active = torch.arange(len(phi))
    steps, converged = torch.zeros_like(active), torch.zeros(len(phi), dtype=torch.bool)
    finished: Tensor | None = None

    def everything() -> Tensor:
        return phi if finished is None else finished.index_copy(0, active.to(phi.device), phi)

    done = 0
    with tqdm(total=max_steps, unit="step", disable=not progress, leave=False) as bar:
        while done < max_steps and not converged.all():
            periods = (CHECK_EVERY, observe_every) if observe else (CHECK_EVERY,)
            count = min(max_steps - done, *(period - done % period for period in periods))
            phi = dynamics.advance(phi, count, done)
            done += count
            steps[active] = done
            bar.update(count)
            if tolerance is not None and done % CHECK_EVERY == 0:
                box: Any = (..., *busy())
                resting, checked = is_resting(checked[box], phi[box], tolerance).cpu(), phi
                converged[active] = resting
                if resting.any() and not resting.all():
                    finished, active = everything(), active[~resting]
                    moving = (~resting).nonzero()[:, 0].to(phi.device)
                    phi = checked = phi[moving]
                    dynamics.keep(phi, moving)
            if observe and (done % observe_every == 0 or done == max_steps or converged.all()):
                observe(everything().clone(), steps.clone(), converged.clone())
    return everything(), steps, converged


def solve_one(
    start: Tensor,
    dynamics: Dynamics,
    result: Callable[[Tensor], tuple[Tensor, Tensor]],
    image: Any,
    max_steps: int,
    callback: Callable[[Segmentation], Any] | None,
    callback_every: int,
) -> Segmentation:
    """Solve one image. ``result`` turns φ into a mask and a φ, which get the type of ``image``."""
    _checks.count("max_steps", max_steps)
    _checks.count("callback_every", callback_every, minimum=1)

    def state(phi: Tensor, steps: Tensor, converged: Tensor) -> Segmentation:
        mask, phi = (x if isinstance(image, Tensor) else to_numpy(x) for x in result(phi))  # type: ignore[assignment]
        return Segmentation(mask, phi, int(steps), bool(converged), dynamics.backend)

    final = solve(
        [start],
        dynamics,
        max_steps=max_steps,
        tolerance=TOLERANCE,
        observe=None if callback is None else lambda *now: callback(state(*now)),
        observe_every=callback_every,
        progress=False,
    )
    return state(*final)
