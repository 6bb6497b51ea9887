"""The one scheduler of the CPU's kernels. It runs on several threads: torch's, if it can.

After each of torch's parallel operations, its OpenMP threads spin for milliseconds. Other threads
would have to compete with them for the cores, and two can then be slower than one.
"""

import contextlib
import ctypes
import functools
import itertools
import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import torch

Result = TypeVar("Result")
Job = Callable[[int], Any]
_Body = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_PARALLEL_IN_TORCH = 2**16  # torch splits any operation on this many elements among its threads
_IMPORTED_BY = os.getpid()


def run_together(job: Job, threads: int, *, elements: int) -> None:
    """Call ``job(0)``, and as many of ``job(1)``, ... as there are threads for.

    The calls that are made must finish the work. ``elements`` is the size of the caller's tensors.
    """
    # OpenMP hangs after a fork, so it is left alone wherever torch might not have used it.
    beside_torch = elements >= _PARALLEL_IN_TORCH and os.getpid() == _IMPORTED_BY
    if threads > 1 and beside_torch and _openmp_parallel():
        _run_on_openmp(job, threads)
    else:
        _run_on_pool(job, threads)


def share(work: Callable[[int, int], Any], parts: int, *, elements: int) -> None:
    """Call ``work(first, last)`` on ranges that cover the parts, on as many threads as torch has.

    A thread works through its own share, whose memory it has most likely just written, and then
    helps the others from the far end of theirs.
    """
    threads = min(torch.get_num_threads(), parts)
    if threads <= 1 or elements < _PARALLEL_IN_TORCH:  # too little to repay waking a thread
        work(0, parts)
        return
    shares = [_ranges(parts * k // threads, parts * (k + 1) // threads) for k in range(threads)]

    def job(index: int) -> None:
        for ranges in shares[index:] + shares[:index]:
            while span := _taken(ranges.popleft if ranges is shares[index] else ranges.pop):
                work(*span)

    run_together(job, threads, elements=elements)


def mapped(function: Callable[[Any], Result], items: Sequence[Any]) -> list[Result]:
    """``function`` of each, on as many threads as torch has. It should free the GIL for long."""
    results, waiting = dict[int, Result](), deque(enumerate(items))

    def job(_: int) -> None:
        try:
            while taken := _taken(waiting.popleft):
                results[taken[0]] = function(taken[1])
        finally:
            waiting.clear()  # after an error or Ctrl-C, the others stop too

    _run_on_pool(job, min(torch.get_num_threads(), len(items)))
    return [results[index] for index in range(len(items))]


def _ranges(first: int, end: int) -> deque[tuple[int, int]]:
    """They shrink, so that the threads finish together. Each costs a turn at the GIL."""
    cuts = [first + (end - first) * sixteenths // 16 for sixteenths in (0, 11, 14, 16)]
    return deque(pair for pair in itertools.pairwise(cuts) if pair[0] < pair[1])


def _taken(pop: Callable[[], Result]) -> Result | None:
    try:
        return pop()
    except IndexError:  # another thread may take the last range between a test and this
        return None


@functools.cache
def _openmp_parallel() -> Any:
    """``#pragma omp parallel`` of the runtime that torch is linked to, or None."""
    try:
        function = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    function.argtypes = _Body, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
    function.restype = None
    return function


def _run_on_openmp(job: Job, threads: int) -> None:
    indices, errors = itertools.count(), []

    def body(_: Any) -> None:
        try:
            if (index := next(indices)) < threads:
                job(index)
        except BaseException as error:  # Ctrl-C too, which C would drop
            errors.append(error)

    # The whole pool is asked for, since OpenMP ends the threads that a smaller one leaves out.
    _openmp_parallel()(_Body(body), None, torch.get_num_threads(), 0)
    if errors:
        raise errors[0]
    if next(indices) == 0:  # no thread reached the job
        job(0)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool a process, because threads do not survive a fork. It grows on demand."""
    return ThreadPoolExecutor(max(os.cpu_count() or 1, 32), thread_name_prefix="torch_rdlse")


def _run_on_pool(job: Job, threads: int) -> None:
    helpers = []
    try:
        # Once the main thread has returned, pools take no work. One worker can do it all.
        with contextlib.suppress(RuntimeError):
            for index in range(1, threads):
                helpers.append(_pool(os.getpid()).submit(job, index))
        job(0)
    finally:  # even after Ctrl-C, no helper may outlive the memory that it writes
        for helper in helpers:
            helper.result()
