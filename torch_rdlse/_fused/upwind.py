"""The upwind |∇φ| and its adjoint. The twin of ``_equation/upwind.py``."""

import itertools
from typing import NamedTuple

from .._equation.upwind import TINY, diagonals
from .language import Block, Offset, StencilPoint
from .pieces import add_up


def _corners(ndim: int) -> list[list[Offset]]:
    """For each set of axes, the offsets across its corners."""
    return [
        list(itertools.product(*((-1, 1) if axis in axes else (0,) for axis in range(ndim))))
        for axes in diagonals(ndim)
    ]


def _numbered(ndim: int) -> dict[Offset, float]:
    return {x: float(n) for n, x in enumerate(itertools.chain(*_corners(ndim)), 1)}


class _Rise(NamedTuple):
    """To the highest of some neighbours that are equally far away."""

    steepness: Block  # its slope, squared
    half_derivative: Block  # of that, by the rise
    choice: Block  # a number that stands for the neighbour


class UpwindSlope:
    """|∇φ| at a point, for a front that grows where ``sign`` is 1 and shrinks where it is −1."""

    def __init__(self, at: StencilPoint, sign: Block) -> None:
        self.at, self.sign, self.level = at, sign, sign * at.read("phi")
        self.inverse_squares = [at.grid_constant("inverse_h_squared", axis) for axis in at.axes]
        self.faces = [
            self._rise({x: at.neighbour("phi", 0, axis, int(x), odd=False) for x in (-1.0, 1.0)}, h)
            for axis, h in enumerate(self.inverse_squares)
        ]
        steepness = add_up(face.steepness for face in self.faces)
        self.corner = self.corner_derivative = at.apply("add", 0.0, 0.0)  # 0: the faces lead
        numbers = _numbered(at.spec.ndim)
        for offsets in _corners(at.spec.ndim):
            squares = [
                1 / x for x, moved in zip(self.inverse_squares, offsets[0], strict=True) if moved
            ]
            values = {numbers[offset]: at.diagonal("phi", 0, offset) for offset in offsets}
            rise = self._rise(values, 1 / add_up(squares))
            leads = rise.steepness > steepness
            self.corner = leads.choose(rise.choice, self.corner)
            self.corner_derivative = leads.choose(rise.half_derivative, self.corner_derivative)
            steepness = steepness.max(rise.steepness)
        inverse = steepness.max(TINY).rsqrt()
        self.value = steepness * inverse
        self.twice_derivative = (steepness < TINY).choose(2 * inverse, inverse)

    def _rise(self, values: dict[float, Block], inverse_square: Block) -> _Rise:
        (first, highest), *others = ((number, self.sign * x) for number, x in values.items())
        choice = self.at.apply("add", first, 0.0)
        for number, value in others:
            choice, highest = (value > highest).choose(number, choice), highest.max(value)
        rise = (highest - self.level).max(0.0)
        return _Rise(rise * (rise * inverse_square), rise * inverse_square, choice)

    def backward(self, grad: Block) -> tuple[Block, list[Block], list[Block]]:
        """The gradients of φ here, and of its slope and second difference along each axis.

        What goes to a neighbour across a corner is written for :func:`from_corners`.
        """
        at = self.at
        grad = grad * self.sign * self.twice_derivative
        to_corner, to_faces = grad * self.corner_derivative, (self.corner > 0).choose(0.0, grad)
        at.write("corner_grad", to_corner, 0)
        at.write("corner_grad", self.corner, 1)
        # A one-sided difference is ±h times the central one, plus half the second difference.
        halves = [0.5 * to_faces * face.half_derivative for face in self.faces]
        slopes = [
            half * face.choice / at.grid_constant("half_inverse_h", axis)
            for axis, (half, face) in enumerate(zip(halves, self.faces, strict=True))
        ]
        return -to_corner, slopes, halves


def from_corners(at: StencilPoint) -> Block:
    """The gradient from the neighbours across corners that chose this pixel."""
    parts = []
    for offset, number in _numbered(at.spec.ndim).items():
        back = tuple(-shift for shift in offset)
        chosen = at.diagonal("corner_grad", 1, back, zero=True).equals(number)
        parts.append(chosen.choose(at.diagonal("corner_grad", 0, back), 0.0))
    return add_up(parts)
