"""An evolution that keeps the topology of its start."""

from torch import Tensor

from .._shapes.topology import hold_topology, labels_of
from .loop import Dynamics


class KeptTopology:
    """Wraps a ``Dynamics``. After each run of steps, only simple points have changed side."""

    def __init__(self, dynamics: Dynamics, valid: Tensor | None) -> None:
        self.dynamics, self.valid, self.backend = dynamics, valid, dynamics.backend

    def advance(self, phi: Tensor, steps: int, first: int) -> Tensor:
        moved = self.dynamics.advance(phi, steps, first)
        moved = moved if self.valid is None else moved.where(self.valid, phi)
        return hold_topology(moved, labels_of(phi))

    def keep(self, phi: Tensor, samples: Tensor) -> None:
        self.valid = None if self.valid is None else self.valid[samples]
        self.dynamics.keep(phi, samples)
