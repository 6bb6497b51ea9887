"""Filling the cache."""

import time
from collections.abc import Iterator, Sequence

import torch

from .._fused import selftest
from .._runtime import background, cache, fallback, notice
from .trials import GROUPS, Setting


def compile_group(group: str, device: torch.device) -> None:
    if group == "training":  # behind a frozen network, and to validate, it needs those of inference
        compile_group("pretrained", device)
    selftest.device_obstacle(str(device), True)  # its kernels come first in every process
    for trial in GROUPS[group]:
        trial.prepare(Setting("fused", device))()
    if device.type == "cpu":
        background.mark_compiled(group)


def compile_groups(groups: Sequence[str], device: torch.device) -> Iterator[str]:
    """It yields a line for the user as each is done."""
    if (folder := cache.writable_folder()) is None:
        raise OSError("No cache can be written; set NUMBA_CACHE_DIR to a folder that can.")
    if lack := fallback.missing(device):
        raise ValueError(f"Nothing can be compiled for {device}: {lack}.")
    notice.keep_quiet()
    yield f"Compiling kernels for {device}. The CPU's go into {folder}."
    for group in groups:
        start = time.perf_counter()
        compile_group(group, device)
        yield f"{group}: {time.perf_counter() - start:.0f} s"


def torch_is_standing_in() -> bool:
    """Whether the torch backend took the last call of a refiner, for want of kernels."""
    return background.is_standing_in()
