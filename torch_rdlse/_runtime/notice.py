"""Saying so, once, when compiling keeps the user waiting."""

import contextlib
import logging
import threading
import time
from collections.abc import Iterator

PATIENCE = 2.0  # seconds, over all the kernels of a process
_TEXT = (
    "torch_rdlse is compiling kernels, which may take up to a minute. They are cached; "
    "`rdlse compile` does that ahead of time."
)
_waited = 0.0
_said, _timing = threading.Event(), threading.Lock()


def _say() -> None:
    if not _said.is_set():
        _said.set()
        logging.getLogger("torch_rdlse").warning(_TEXT)


def keep_quiet() -> None:
    """For a command that is there to compile."""
    _said.set()


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Around work that may compile. Where several overlap, the first keeps the time."""
    global _waited
    if _said.is_set() or not _timing.acquire(blocking=False):
        yield
        return
    start, timer = time.monotonic(), threading.Timer(max(PATIENCE - _waited, 0), _say)
    try:
        with contextlib.suppress(RuntimeError):  # the interpreter is shutting down
            timer.start()
        yield
    finally:
        timer.cancel()
        _waited += time.monotonic() - start
        _timing.release()
