"""Threads that work through a list of launches, tile by tile, without returning to Python.

Each sample has a counter that hands out (launch, tile) tickets in order. A worker starts on its
own share of the samples and then helps with the others. It waits only for tickets that another
worker already holds, so any number of workers finishes the job, and one that starts late costs
nothing. Sums are kept per tile and added in tile order, so timing never changes a result.
"""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numba import types

from .compiler import compile_cached
from .layout import FIRST_FIELD, FIRST_PLANE, PARTIAL_SUMS, SUMS
from .machine import FLUSH_DENORMALS, call_kernel, fetch_add, pointer_to, swap_float_mode, yield_cpu

COUNTERS = 24  # a sample's three counters, each on its own cache line
_TAKEN, _DONE, _OPEN = 0, 64, 128


def _work(
    first_sample: int,
    table: np.ndarray,
    kernels: np.ndarray,
    addresses: np.ndarray,
    strides: np.ndarray,
    tiles: np.ndarray,
    partials: np.ndarray,
    counters: np.ndarray,
    double: bool,
) -> None:
    # A cotangent that diffuses into zeros passes through denormals, which are very slow.
    mode = swap_float_mode(-1, FLUSH_DENORMALS)
    samples, tile_count, totals = partials.shape
    for turn in range(samples):
        sample = (first_sample + turn) % samples
        counter = counters.ctypes.data + sample * COUNTERS * 8
        while True:
            launch, tile = divmod(fetch_add(counter + _TAKEN, 1), tile_count)
            if launch >= len(kernels):
                break
            while fetch_add(counter + _OPEN, 0) < launch:
                yield_cpu()
            for field in range(addresses.shape[1]):
                address = addresses[launch, field]
                table[FIRST_FIELD + field] = address + sample * strides[field] if address else 0
            for bound in range(4):
                table[FIRST_PLANE + bound] = tiles[tile, bound]
            table[PARTIAL_SUMS] = partials.ctypes.data + (sample * tile_count + tile) * totals * 8
            call_kernel(kernels[launch], table.ctypes.data)
            if fetch_add(counter + _DONE, 1) + 1 < (launch + 1) * tile_count:
                continue
            sums = table[FIRST_FIELD + SUMS]
            for index in range(totals):
                total = 0.0
                for other in range(tile_count):
                    total += partials[sample, other, index]
                    partials[sample, other, index] = 0.0
                if sums and double:
                    pointer_to(sums, np.float64)[index] = total
                elif sums:
                    pointer_to(sums, np.float32)[index] = total
            fetch_add(counter + _OPEN, 1)
    swap_float_mode(0, mode)


@functools.cache
def worker() -> Any:
    """The compiled loop of one thread."""
    vector, matrix = types.int64[::1], types.int64[:, ::1]
    arguments = vector, vector, matrix, vector, matrix, types.float64[:, :, ::1], vector
    return compile_cached(_work, types.void(types.int64, *arguments, types.boolean))


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool a process, because threads do not survive a fork. It grows on demand."""
    return ThreadPoolExecutor(max(os.cpu_count() or 1, 32), thread_name_prefix="torch_rdlse")


def run_together(job: Callable[[int], None], threads: int) -> None:
    """Call ``job(0)`` here and the others on the pool."""
    helpers = [_pool(os.getpid()).submit(job, index) for index in range(1, threads)]
    try:
        job(0)
    finally:  # even after Ctrl-C, no helper may outlive the memory that it writes
        for helper in helpers:
            helper.result()
