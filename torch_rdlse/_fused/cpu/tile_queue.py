"""Threads that work through a list of launches, tile by tile, without returning to Python.

Each sample has a counter that hands out (launch, tile) tickets in order. A worker starts on its
own share of the samples and then helps with the others. It waits only for tickets that another
worker already holds, so any number of workers finishes the job, and one that starts late costs
nothing. Sums are kept per tile and added in tile order, so timing never changes a result.
"""

import ctypes
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types

from ..._runtime.kernels import c_function
from ..._runtime.machine import (
    FLUSH_DENORMALS,
    call_kernel,
    fetch_add,
    pointer_to,
    swap_float_mode,
    yield_cpu,
)
from .layout import FIELDS, FIRST_FIELD, FIRST_PLANE, PARTIAL_SUMS, SUMS, TILE, TILES

COUNTERS = 24  # a sample's three counters, each on its own cache line
_TAKEN, _DONE, _OPEN = 0, 64, 128
_FIELD_COUNT = len(FIELDS)


def _work(
    first_sample: int,
    table: Any,
    kernels: Any,
    addresses: Any,
    strides: Any,
    tiles: Any,
    partials: int,
    counters: int,
    samples: int,
    launches: int,
    totals: int,
    double: int,
) -> None:
    # A cotangent that diffuses into zeros passes through denormals, which are very slow.
    mode = swap_float_mode(-1, FLUSH_DENORMALS)
    tile_count = table[TILES]
    for turn in range(samples):
        sample = (first_sample + turn) % samples
        counter = counters + sample * COUNTERS * 8
        own_partials = partials + sample * tile_count * totals * 8
        while True:
            ticket = fetch_add(counter + _TAKEN, 1)
            launch, tile = ticket // tile_count, ticket % tile_count
            if launch >= launches:
                break
            while fetch_add(counter + _OPEN, 0) < launch:
                yield_cpu()
            for field in range(_FIELD_COUNT):
                at = launch * _FIELD_COUNT + field
                table[FIRST_FIELD + field] = addresses[at] + sample * strides[at]
            for bound in range(4):
                table[FIRST_PLANE + bound] = tiles[4 * tile + bound]
            table[TILE], table[PARTIAL_SUMS] = tile, own_partials + tile * totals * 8
            call_kernel(kernels[launch], table)
            if fetch_add(counter + _DONE, 1) + 1 < (launch + 1) * tile_count:
                continue
            parts = pointer_to(own_partials, np.float64)
            for index in range(totals):
                total = 0.0
                for other in range(tile_count):
                    total += parts[other * totals + index]
                    parts[other * totals + index] = 0.0
                if table[SUMS] and double:
                    pointer_to(table[SUMS], np.float64)[index] = total
                elif table[SUMS]:
                    pointer_to(table[SUMS], np.float32)[index] = total
            fetch_add(counter + _OPEN, 1)
    swap_float_mode(0, mode)


@functools.cache
def _compiled_work() -> Any:
    arguments = types.int64, *[types.CPointer(types.int64)] * 5, *[types.int64] * 6
    return c_function(_work, types.void(*arguments))


def worker() -> Callable[..., None]:
    """The compiled loop of one thread. It takes arrays by their addresses, and frees the GIL."""
    return ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 12)(_compiled_work().address)
