"""One result from the slices of all axes."""

from typing import Any

import numpy as np

from .advection import Advection
from .along_axis import Filled, Stack
from .drawn import Drawn


def filled(
    ranks: np.ndarray,
    image: np.ndarray | None,
    drawn: Drawn,
    extend: int,
    spacing: tuple[float, ...],
    advection: Advection,
) -> Filled:
    """The ranks on all slices, with 0 for the background, and their level set."""

    def along(axis: int) -> tuple[Filled, np.ndarray]:
        indices, size = drawn[axis], ranks.shape[axis]
        span = range(max(indices[0] - extend, 0), min(indices[-1] + 1 + extend, size))
        found = Stack(
            np.moveaxis(ranks, axis, 0),
            None if image is None else np.moveaxis(image, axis, 0),
            indices.tolist(),
            (spacing[axis], *spacing[:axis], *spacing[axis + 1 :]),
            advection,
        ).filled(span)
        weights = _weights(indices, span, size, spacing[axis])
        column = (-1, *[1] * (ranks.ndim - 1 - axis))
        return Filled(*(np.moveaxis(x, 0, axis) for x in found)), weights.reshape(column)

    nearest, phi = _combined([along(axis) for axis, indices in drawn.items() if len(indices)])
    nearest *= phi > 0
    for axis, indices in drawn.items():
        place: Any = (*[slice(None)] * axis, indices)
        nearest[place] = ranks[place]
        phi[place] = np.where(ranks[place], phi[place].clip(0.5), phi[place].clip(max=-0.5))
    return Filled(nearest, phi)


def _weights(drawn: np.ndarray, span: range, size: int, thickness: float) -> np.ndarray:
    """How much each slice's result counts against those of other axes.

    An interpolation's error goes with the product of the distances to the slices on either side.
    """
    places = np.arange(size)
    after = np.searchsorted(drawn, places)
    sides = (drawn[index.clip(0, len(drawn) - 1)] for index in (after - 1, after))
    errors = np.prod([np.abs(places - x).clip(0.25) * thickness for x in sides], 0)
    return (np.isin(places, span) / errors**2).astype(np.float32)


def _combined(fills: list[tuple[Filled, np.ndarray]]) -> Filled:
    """Each axis puts a label forward, and all of them vote on it."""
    if len(fills) == 1:
        return fills[0][0]
    first = fills[0][0]
    result = Filled(np.zeros_like(first.nearest), np.full_like(first.phi, -np.inf))
    total = sum(weights for _, weights in fills)
    for (candidate, _), _ in fills:
        votes = sum(
            weights * np.where(nearest == candidate, phi, -np.abs(phi))
            for (nearest, phi), weights in fills
        )
        mean = np.divide(votes, total, out=first.phi.clip(max=-0.5), where=total > 0)
        result.enter((...,), candidate, mean)
    return result
