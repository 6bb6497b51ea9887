"""The small language that the stages are written in.

A stage is plain Python that runs once, when a kernel is compiled. Its arithmetic on a
:class:`Block` of neighbouring pixels is recorded as LLVM vector code or as Triton source, so an
``if`` on the :class:`Spec` or a loop over axes costs nothing when the kernel runs.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

# Fields that change from launch to launch. A kernel's other fields are fixed for a whole call.
MOVING = (
    *("phi", "out", "moments", "sums", "boxed"),
    *("later_phi", "cotangent", "moment_grads", "local_grads"),
)
CONSTANTS = (
    *(f"{name}{axis}" for name in ("half_inverse_h", "inverse_h_squared") for axis in range(3)),
    *("eps_squared", "width", "well", "region_scale", "region_floor"),
    *("curvature_limit", "push_limit", "travel_limit"),
)


class Spec(NamedTuple):
    """All that decides a kernel's code. Sizes and constants do not."""

    ndim: int
    double: bool
    isotropic: bool
    gate: str
    stable: bool
    upwind: bool  # whether there is a speed, in the upwind scheme
    advective: bool
    well: bool
    windowed: bool
    channels: int  # of the image
    inputs: tuple[str, ...]  # the terms that are present
    uniform: tuple[str, ...]  # the fields with one value a sample and channel
    wanted: tuple[str, ...] = ()  # the terms that need gradients

    @property
    def moments(self) -> int:
        """The number of region sums: for inside and then outside, the count and each channel."""
        return 2 * (self.channels + 1) if "image" in self.inputs else 0

    @property
    def totals(self) -> tuple[str, ...]:
        """What a launch sums over each sample: global moments, and gradients of uniform terms."""
        moments = [f"moment{index}" for index in range(0 if self.windowed else self.moments)]
        return (*moments, *(name for name in self.wanted if name in self.uniform))

    @property
    def drifts(self) -> bool:
        return "velocity" in self.inputs or self.advective

    @property
    def pushes(self) -> bool:
        return "speed" in self.inputs or "image" in self.inputs

    @property
    def viscous(self) -> bool:
        return self.stable and (self.drifts or self.pushes_centrally)

    @property
    def pushes_centrally(self) -> bool:
        return self.pushes and self.gate == "gradient" and not self.upwind

    @property
    def walled(self) -> bool:
        return self.upwind and "speed" not in self.uniform


def _operator(name: str, *, reflected: bool = False) -> Callable[[Block, Value], Block]:
    def method(self: Block, other: Value) -> Block:
        return self.point.apply(name, *((other, self) if reflected else (self, other)))

    return method


class Block:
    """One value for each pixel of a block; a comparison gives a block of booleans."""

    def __init__(self, point: StencilPoint, code: Any) -> None:
        self.point, self.code = point, code

    __add__, __radd__ = _operator("add"), _operator("add", reflected=True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", reflected=True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", reflected=True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", reflected=True)
    __gt__, __lt__ = _operator("greater"), _operator("greater", reflected=True)
    equals, min, max = _operator("equal"), _operator("min"), _operator("max")

    def __neg__(self) -> Block:
        return self.point.apply("neg", self)

    def __abs__(self) -> Block:
        return self.point.apply("abs", self)

    def rsqrt(self) -> Block:
        return self.point.apply("rsqrt", self)

    def choose(self, if_true: Value, if_false: Value) -> Block:
        return self.point.apply("where", self, if_true, if_false)


Value = Block | float
Offset = tuple[int, ...]


class StencilPoint:
    """The block of pixels that a stage is working on, and its access to named fields."""

    spec: Spec

    @property
    def axes(self) -> range:
        return range(self.spec.ndim)

    def apply(self, operation: str, *operands: Value) -> Block:
        raise NotImplementedError

    def constant(self, name: str) -> Block:
        raise NotImplementedError

    def grid_constant(self, name: str, axis: int) -> Block:
        """A constant of one axis. Equal spacings share the first's, which can be factored out."""
        return self.constant(f"{name}{0 if self.spec.isotropic else axis}")

    def read(self, field: str, channel: int = 0) -> Block:
        raise NotImplementedError

    def neighbour(self, field: str, channel: int, axis: int, side: int, *, odd: bool) -> Block:
        """The next pixel toward ``side`` (±1). Past the border it is this one, negated if odd."""
        raise NotImplementedError

    def diagonal(self, field: str, channel: int, offset: Offset, *, zero: bool = False) -> Block:
        """The pixel across a corner. Past the border it is the nearest one, or else ``zero``."""
        raise NotImplementedError

    def write(self, field: str, value: Block, channel: int = 0) -> None:
        raise NotImplementedError

    def accumulate(self, field: str, value: Block, channel: int = 0) -> None:
        """Add to a field, exactly once a pixel even where a stage runs on a pixel twice."""
        raise NotImplementedError

    def total(self, name: str, value: Block) -> None:
        """Add to one of the spec's totals, exactly once a pixel."""
        raise NotImplementedError


Stage = Callable[[StencilPoint], None]


def scratch_channels(spec: Spec) -> dict[str, int]:
    """The fields that pass from one stage to the next within a step."""
    vectors = dict.fromkeys(("flux", "slope_grad", "full_slope_grad", "bend_grad"), spec.ndim)
    scalars = dict.fromkeys(("half", "pulled", "divergence_grad", "direct_grad"), 1)
    return {**vectors, **scalars, "gates": 2, "corner_grad": 2}
