"""An evolution that keeps the topology of its start."""

from torch import Tensor

from .._margins import labels_of
from .._shapes.topology import hold_topology
from .constants import SOLVER
from .loop import Dynamics


class TopologyConstraint(Dynamics):
    """From one check for rest to the next, only simple points change side."""

    def __init__(self, dynamics: Dynamics, valid: Tensor | None) -> None:
        self.dynamics, self.valid = dynamics, valid

    def begin(self) -> Tensor:
        phi = self.dynamics.begin()
        self.backend, self.has_tips = self.dynamics.backend, self.dynamics.has_tips
        return phi

    def advance(self, phi: Tensor, steps: int, first: int) -> Tensor:
        # Between checks the free evolution goes on, and its constrained state is only shown.
        if first % SOLVER.check_every == 0:
            self.checked = self.free = phi
        self.free = self.dynamics.advance(self.free, steps, first)
        moved = self.free if self.valid is None else self.free.where(self.valid, self.checked)
        return hold_topology(moved, labels_of(self.checked))

    def result(self, phi: Tensor) -> tuple[Tensor, Tensor]:
        return self.dynamics.result(phi)

    def keep(self, phi: Tensor, samples: Tensor) -> None:
        self.valid = None if self.valid is None else self.valid[samples]
        self.dynamics.keep(phi, samples)

    def active_box(self) -> tuple[slice, ...]:
        return self.dynamics.active_box()
