"""Compiling the CPU's slowest kernels in a process of their own, while the torch backend answers.

That process outlives a short script, so the next one finds them. They come in *groups*, each of
which ``_doctor`` compiles by making a few small calls, and then marks as done in the cache.
"""

import contextlib
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import torch

from . import cache

_MAX_PIXELS = 2**23  # of all classes. Beyond that, torch takes gigabytes, and as long as compiling.
_PRESUMED_DEAD = 180  # seconds after another process has begun on a group
_PATIENCE = 90  # seconds. A loop that keeps all cores busy starves the worker, and must then wait.
_settled: set[str] = set()  # the groups that are compiled, or that will be in this process
_standing_in: dict[str, float] = {}  # since when the torch backend takes each group's calls
_workers: dict[str, "subprocess.Popen[bytes]"] = {}
_deciding = threading.Lock()


def _mark(folder: Path, group: str, state: str) -> Path:
    return folder / f"{group}-{cache.package_digest()}.{state}"


def is_compiled(group: str) -> bool:
    return any(_mark(folder, group, "done").exists() for folder in cache.folders())


def mark_compiled(group: str) -> None:
    if (folder := cache.writable_folder()) is not None:
        _mark(folder, group, "done").touch()
        _mark(folder, group, "begun").unlink(missing_ok=True)


def is_pending(group: str, pixels: int) -> bool:
    """Whether the torch backend is to take this call, while another process compiles the group."""
    if group in _settled or pixels > _MAX_PIXELS:
        _standing_in.pop(group, None)
        return False
    if _must_not_change():
        return False
    with _deciding:
        waited = time.monotonic() - _standing_in.setdefault(group, time.monotonic())
        if waited < _PATIENCE and not is_compiled(group) and _is_under_way(group):
            return True
    _settled.add(group)
    _standing_in.pop(group, None)
    return False


def _must_not_change() -> bool:
    """The backends round differently, and a checkpoint's second pass must repeat its first."""
    return (
        os.environ.get("TORCH_RDLSE_WAIT", "0") != "0"
        or torch.are_deterministic_algorithms_enabled()
        or torch._C._autograd._top_saved_tensors_default_hooks(True) is not None
    )


def is_standing_in() -> bool:
    return any(time.monotonic() - since < _PATIENCE for since in list(_standing_in.values()))


def _is_under_way(group: str) -> bool:
    """It starts the worker, if there is none and can be one."""
    if group in _workers:
        return _workers[group].poll() is None
    folder = cache.writable_folder()
    # In an application that embeds Python, the executable is that application.
    if folder is None or not Path(sys.executable or "").name.lower().startswith("python"):
        return False
    try:
        if _claim(_mark(folder, group, "begun")):
            _workers[group] = _start(group)
    except (OSError, RuntimeError):
        return False
    return True


def _claim(mark: Path) -> bool:
    """Whether this process is the one to start a worker, of all that share the cache."""
    try:
        mark.touch(exist_ok=False)
    except FileExistsError:
        if abs(time.time() - mark.stat().st_mtime) < _PRESUMED_DEAD:
            return False
        mark.touch()
    return True


def _start(group: str) -> "subprocess.Popen[bytes]":
    path = os.pathsep.join(map(os.path.abspath, sys.path))
    worker = subprocess.Popen(
        [sys.executable, "-P", "-m", "torch_rdlse._doctor", group],
        env=os.environ | {"PYTHONPATH": path, "OMP_NUM_THREADS": "1", "CUDA_VISIBLE_DEVICES": ""},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,  # or whoever reads the script's output would wait for this
        stderr=subprocess.DEVNULL,
        # It takes only idle time. Torch's threads wait for each other after every operator, so a
        # rival for one core would slow them tenfold. A group of its own keeps Ctrl-C from it.
        creationflags=getattr(subprocess, "IDLE_PRIORITY_CLASS", 0),
        process_group=0 if os.name == "posix" else None,
    )
    with contextlib.suppress(AttributeError, OSError):
        os.setpriority(os.PRIO_PROCESS, worker.pid, 19)
        os.sched_setscheduler(worker.pid, os.SCHED_IDLE, os.sched_param(0))
    threading.Thread(target=worker.wait, daemon=True).start()
    return worker


def _forget_workers() -> None:
    """A forked process cannot tell when they end, but it can see the marks."""
    global _deciding
    _workers.clear()
    _deciding = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_workers)
