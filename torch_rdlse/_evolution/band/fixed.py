"""RD-LSE on a fixed band, under forces that are given for each of its pixels."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime.mode import Mode
from ..equation import Equation
from . import in_boxes
from .front import Front
from .in_boxes import OFF_BAND
from .listed import advance_listed
from .pixels import Band


class BandTerms(NamedTuple):
    """Those of a ``GivenForce``, each ``(P,)``.

    ``mu`` must keep within the cap on the curvature term, which the listed step leaves out.
    """

    force: Tensor
    mu: Tensor
    edge: Tensor

    def on_grid(self, band: Band) -> dict[str, Tensor]:
        """As fields, by their names in ``Equation.problem``."""
        return {name: band.field(getattr(self, name), fill) for name, fill in OFF_BAND.items()}


def evolve_band(
    equation: Equation,
    phi: Tensor,
    band: Band,
    terms: BandTerms,
    dt2: Tensor,
    steps: int,
    mode: Mode,
    *,
    front: Front | None = None,
    overwrite: bool = False,
) -> Tensor:
    """φ with the band's pixels after so many steps, and all others as they were.

    The contour moves as a ``front``, if one is given. With ``overwrite``, the result may take
    the memory of ``phi``.
    """
    if mode.backend == "torch":
        assert equation.dt1 is not None
        scheme = equation.scheme_for(phi.ndim - 2)
        moved = advance_listed(phi, band, *terms, equation.dt1, dt2, scheme, steps)
    elif mode.readable and phi.dtype == torch.float32:
        setup = in_boxes.Setup(equation, band.pixels.numpy(), steps, mode, front)
        if overwrite:
            return in_boxes.advanced(setup, phi, dt2, terms, phi)[0]
        return in_boxes.Advance.apply(setup, phi, dt2, *terms)
    else:
        moved = equation.problem(phi, mode, dt2=dt2, **terms.on_grid(band)).advance(phi, steps)
    moved = band.where(moved, phi)
    return moved if front is None else front.advanced(phi, moved, mode)
