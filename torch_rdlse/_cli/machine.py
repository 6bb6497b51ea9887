"""``rdlse doctor`` and ``rdlse compile``."""

from argparse import Namespace
from functools import partial

import torch

from .._doctor.compiling import compile_groups
from .._doctor.report import devices, report
from .._doctor.trials import GROUPS

_say = partial(print, flush=True)


def _groups(arguments: Namespace) -> list[str]:
    if unknown := [group for group in arguments.groups if group not in GROUPS]:
        raise ValueError(f"There is no group {unknown[0]!r}; choose from {', '.join(GROUPS)}.")
    return arguments.groups or list(GROUPS)


def _named(name: str) -> torch.device:
    """With its index, as tensors have it."""
    return torch.empty(0, device=name).device


def run_doctor(arguments: Namespace) -> int:
    chosen = [_named(arguments.device)] if arguments.device else devices()
    return 0 if report(chosen, _groups(arguments), _say) else 1


def run_compile(arguments: Namespace) -> int:
    for line in compile_groups(_groups(arguments), _named(arguments.device)):
        _say(line)
    return 0
