"""A batch of masks under one model."""

import torch
from torch import Tensor

from ..._equation.models import GAC, ChanVese
from ..constants import SOLVER
from ..loop import Dynamics
from ..preprocessing.artefacts import MaskedImage, joint_valid
from ..speedups.choice import Stepper, choose_stepper
from ..speedups.flood_fill import FloodedBand
from ..task import Task
from .draining import Refilling
from .preparation import Preparation


class TwoPhase(Dynamics):
    def __init__(self, task: Task, images: list[MaskedImage]) -> None:
        self.task, self.images, self.preparation = task, images, Preparation(task)
        self.equation = self.preparation.equation
        self.valid = self.whole_valid = joint_valid(images, task.device)

    def begin(self) -> Tensor:
        samples, device = range(len(self.images)), self.task.device
        given = self.images, map(self.task.start_of, samples), map(self.task.maps_of, samples)
        phis, inputs, blanks = zip(*map(self.preparation.of, *given), strict=True)
        phi = self._confine(_joined(list(phis)).to(device))
        self.inputs = {name: _joined([x[name] for x in inputs]).to(device) for name in inputs[0]}
        blank = torch.tensor(blanks, device=phi.device).view(-1, *[1] * (phi.ndim - 1))
        self.blank = blank if any(blanks) else None
        self._pose(phi, flood=self.task.may_skip and "velocity" not in self.task.maps)
        self.refilling = self._refilling()
        return phi

    def _refilling(self) -> Refilling | None:
        speed, equation = self.inputs.get("balloon"), self.equation
        plain = equation.scheme == "stable" and not equation.regularizer._keeps_distance
        if speed is None or "velocity" in self.inputs or not isinstance(equation.model, GAC):
            return None
        signed = speed.shape[2:] == self.task.images.shape[2:] and speed.min() < 0 < speed.max()
        return Refilling(speed) if plain and signed else None

    def _pose(self, phi: Tensor, *, flood: bool) -> None:
        problem = self.equation.pose(phi, **self.inputs)[1]
        self.backend, self.has_tips = problem.mode.backend, problem.scheme.upwind
        if self.valid is not None:
            terms = problem.terms
            forces = {name: getattr(terms, name) for name in ("speed", "lambda1", "lambda2")}
            forces = {name: x * self.valid for name, x in forces.items() if x is not None}
            problem = problem._replace(terms=terms._replace(**forces))
        model = self.equation.model
        self.stepper: Stepper = problem
        if not self.preparation.as_distance:  # which changes everywhere
            self.stepper = choose_stepper(problem, model, phi, self.valid, flood=flood)

    def _confine(self, phi: Tensor) -> Tensor:
        """Outside the region of interest, φ = 0 counts toward neither of Chan-Vese's means."""
        if self.valid is None:
            return phi
        return phi.where(self.valid, 0.0 if isinstance(self.equation.model, ChanVese) else -1.0)

    def advance(self, phi: Tensor, steps: int, first: int) -> Tensor:
        if self.refilling is None:
            moved = self.stepper.advance(phi, steps, first)
        else:
            moved = self.refilling.advance(self.stepper, phi, steps, first)
        moved = moved if self.blank is None else phi.where(self.blank, moved)
        return moved if (first + steps) % SOLVER.check_every else self._confine(moved)

    def result(self, phi: Tensor) -> tuple[Tensor, Tensor]:
        phi = phi if self.whole_valid is None else phi.where(self.whole_valid, -1.0)
        return phi[:, 0] > 0, phi[:, 0]

    def keep(self, phi: Tensor, samples: Tensor) -> None:
        self.inputs = {name: value[samples] for name, value in self.inputs.items()}
        self.blank, self.valid = (x if x is None else x[samples] for x in (self.blank, self.valid))
        if self.refilling is not None:
            self.refilling.keep(samples)
        former = self.stepper
        self._pose(phi, flood=False)
        if isinstance(former, FloodedBand) and isinstance(self.stepper, FloodedBand):
            # The fills go on where they were, since a space is flooded only once.
            self.stepper.fills = [x for k, x in enumerate(former.fills) if k in samples]

    def active_box(self) -> tuple[slice, ...]:
        return self.stepper.active_box() if isinstance(self.stepper, FloodedBand) else ()


def _joined(samples: list[Tensor]) -> Tensor:
    """One sample, which may be a large volume, is not copied."""
    return samples[0] if len(samples) == 1 else torch.cat(samples)
