"""Parts of bounded memory from a band. Each has the halo that makes its core's results exact."""

from collections.abc import Iterator
from typing import NamedTuple

import torch

from .constants import LEARNED, Design
from .levels import block_sides
from .state import LevelState


class Budget(NamedTuple):
    """In pixels: of the band and of the image, for one level set and for several joined."""

    band: float
    image: float
    joined_band: float
    joined_image: float


class Part(NamedTuple):
    sets: range  # level sets
    planes: range  # of each
    pixels: range  # of the band, within those
    senders: range  # those of them from which messages reach the core after the blocks' means
    core: range  # those whose results are the whole band's

    def within(self, some: range) -> slice:
        """Some of the band's pixels, counted among the part's."""
        return slice(some.start - self.pixels.start, some.stop - self.pixels.start)


def _halo(spacing: tuple[float, ...], design: Design) -> tuple[int, int, int]:
    """The planes that messages cross after the blocks' means; a block's; and those before."""
    hops = [round(design.ring_radii[ring] / spacing[0]) for ring in LEARNED.hops]
    before, after = hops[: LEARNED.summary_layer], hops[LEARNED.summary_layer :]
    return sum(after), block_sides(spacing)[0], sum(before)


def parts_of(state: LevelState, design: Design, budget: Budget) -> list[Part]:
    """Small level sets are joined, and large ones are cut across their first axis."""
    return [part for part in _parts(state, design, budget) if part.core]


def _parts(state: LevelState, design: Design, budget: Budget) -> Iterator[Part]:
    sets, depth, area = len(state.phi), state.phi.shape[2], state.phi.shape[3:].numel()
    starts = torch.arange(0, sets * depth * area + 1, area, device=state.phi.device)
    ends = torch.searchsorted(state.band.pixels, starts).tolist()
    samples, (after, side, before) = state.samples.tolist(), _halo(state.level.spacing, design)
    first = 0
    while first < sets:
        end, counts = first + 1, ends[first * depth : (first + 1) * depth + 1]
        if counts[-1] - counts[0] <= budget.band and depth * area <= budget.image:
            while (
                end < sets
                and ends[(end + 1) * depth] - counts[0] <= budget.joined_band
                and (samples[end] - samples[first] + 1) * depth * area <= budget.joined_image
            ):
                end += 1
            pixels = range(counts[0], ends[end * depth])
            yield Part(range(first, end), range(depth), pixels, pixels, pixels)
        else:
            for low, high in _cuts(counts, area, side, budget):
                lowest = max((low - after) // side * side - side - before, 0)
                highest = min(-(-(high + after) // side) * side + side + before, depth)
                senders = max(low - after, 0), min(high + after, depth)
                spans = [
                    range(counts[a], counts[b])
                    for a, b in ((lowest, highest), senders, (low, high))
                ]
                yield Part(range(first, end), range(lowest, highest), *spans)
        first = end


def _cuts(counts: list[int], area: int, side: int, budget: Budget) -> Iterator[tuple[int, int]]:
    """Ranges of planes. None is much thinner than its halo, whatever the budget."""
    low, depth = 0, len(counts) - 1
    while low < depth:
        high = low + 4 * side
        while (
            high < depth
            and counts[min(high + side, depth)] - counts[low] <= budget.band
            and (high + side - low) * area <= budget.image
        ):
            high += side
        high = depth if depth - high < 4 * side else high
        yield low, high
        low = high
