"""Saying so, once, when compiling keeps the user waiting."""

import contextlib
import logging
import threading
import time
from collections.abc import Iterator

PATIENCE = 2.0  # seconds, over all the waits of a process
_ADVICE = "They are cached; `rdlse compile` does that ahead of time."
_COMPILING = "torch_rdlse is compiling kernels, which may take up to a minute."
_MEANWHILE = "torch_rdlse is compiling kernels in the background, and is slower until then."
_waited = 0.0
_said: set[str] = set()
_timing = threading.Lock()


def _say(text: str) -> None:
    _said.add(text)
    logging.getLogger("torch_rdlse").warning("%s %s", text, _ADVICE)


def keep_quiet() -> None:
    """For a command that is there to compile."""
    _said.add(_COMPILING)


@contextlib.contextmanager
def compiling(*, in_background: bool = False) -> Iterator[None]:
    """Around work that compiling may slow. Where several overlap, the first keeps the time."""
    global _waited
    text = _MEANWHILE if in_background else _COMPILING
    if text in _said or not _timing.acquire(blocking=False):
        yield
        return
    start, timer = time.monotonic(), threading.Timer(max(PATIENCE - _waited, 0), _say, [text])
    try:
        with contextlib.suppress(RuntimeError):  # the interpreter is shutting down
            timer.start()
        yield
    finally:
        timer.cancel()
        _waited = 0.0 if text in _said else _waited + time.monotonic() - start
        _timing.release()
