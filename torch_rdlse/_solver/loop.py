"""The loop that runs each sample of a batch until its contour rests."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .constants import SOLVER
from .result import Callback, Segmentation, converting, like, only_sample
from .stopping import is_resting


@dataclass(frozen=True)
class Schedule:
    """How long to run, and what to show meanwhile."""

    max_steps: int
    callback_every: int
    tolerance: float | None = SOLVER.tolerance
    progress: bool = False

    def __post_init__(self) -> None:
        _checks.count("max_steps", self.max_steps)
        _checks.count("callback_every", self.callback_every, minimum=1)
        if self.tolerance is not None:
            _checks.number("tolerance", self.tolerance, minimum=0)


class Dynamics(ABC):
    """How a batch evolves."""

    backend: str
    has_tips = False  # whether a front can run on along a channel that is a pixel wide

    @abstractmethod
    def begin(self) -> Tensor:
        """φ₀."""

    @abstractmethod
    def advance(self, phi: Tensor, steps: int, first: int) -> Tensor:
        """φ after more steps, numbered from ``first``. They never run past a check for rest.

        A callback divides the steps between two checks, which must not change their outcome.
        """

    @abstractmethod
    def result(self, phi: Tensor) -> tuple[Tensor, Tensor]:
        """The whole batch's masks and level sets, as the user gets them."""

    def keep(self, phi: Tensor, samples: Tensor) -> None:
        """From now on evolve only these samples of the current batch; ``phi`` is their state."""
        raise NotImplementedError("This solver takes one image at a time.")

    def active_box(self) -> tuple[slice, ...]:
        """A box outside which nothing needs checking."""
        return ()


@dataclass
class _Batch:
    """The samples that still move, and the record of all."""

    phi: Tensor
    active: Tensor  # the samples that ``phi`` holds
    steps: Tensor
    converged: Tensor
    finished: Tensor | None = None  # φ of all samples, once some have left

    @staticmethod
    def of(phi: Tensor) -> "_Batch":
        active = torch.arange(len(phi), device="cpu")
        return _Batch(phi, active, torch.zeros_like(active), torch.zeros_like(active).bool())

    def whole_phi(self) -> Tensor:
        if self.finished is None:
            return self.phi
        return self.finished.index_copy(0, self.active.to(self.phi.device), self.phi)

    def retire(self, resting: Tensor, dynamics: Dynamics) -> None:
        self.converged[self.active] = resting
        if resting.any() and not resting.all():
            self.finished, self.active = self.whole_phi(), self.active[~resting]
            moving = (~resting).nonzero()[:, 0].to(self.phi.device)
            self.phi = self.phi[moving]
            dynamics.keep(self.phi, moving)

    def result(self, dynamics: Dynamics, *, copy: bool) -> Segmentation[Tensor]:
        mask, phi = dynamics.result(self.whole_phi().clone() if copy else self.whole_phi())
        return Segmentation(mask, phi, self.steps.clone(), self.converged.clone(), dynamics.backend)


def solve(
    dynamics: Dynamics, schedule: Schedule, callback: Callback | None
) -> Segmentation[Tensor]:
    """Advance until every sample rests, or the steps are used up."""
    from tqdm import tqdm

    batch, done, max_steps = _Batch.of(dynamics.begin()), 0, schedule.max_steps
    checked = batch.phi
    check_every, callback_every = SOLVER.check_every, schedule.callback_every
    periods = (check_every,) if callback is None else (check_every, callback_every)
    with tqdm(total=max_steps, unit="step", disable=not schedule.progress, leave=False) as bar:
        while done < max_steps and not batch.converged.all():
            count = min(max_steps - done, *(period - done % period for period in periods))
            batch.phi = dynamics.advance(batch.phi, count, done)
            done += count
            batch.steps[batch.active] = done
            bar.update(count)
            if schedule.tolerance is not None and done % check_every == 0:
                box: Any = (..., *dynamics.active_box())
                resting = is_resting(
                    checked[box], batch.phi[box], schedule.tolerance, tips=dynamics.has_tips
                )
                batch.retire(resting.cpu(), dynamics)
                checked = batch.phi
            due = done % callback_every == 0 or done == max_steps or batch.converged.all()
            if callback is not None and due:
                callback(batch.result(dynamics, copy=True))
    return batch.result(dynamics, copy=False)


def solve_one(
    image: object, dynamics: Dynamics, schedule: Schedule, callback: Callback | None
) -> Segmentation[Any]:
    """:func:`solve` for one image, whose type the results get."""
    callback = converting(callback, only_sample, partial(like, image))
    return like(image, only_sample(solve(dynamics, schedule, callback)))
