"""The entry point. It exits with 0 on success, 1 if an input failed, 2 for a wrong call."""

import sys
from argparse import Namespace
from collections.abc import Sequence
from io import TextIOWrapper
from typing import Any

import torch

from .. import GAC, segment
from .._io.formats.zarr_store import is_zarr
from .._io.picture import Picture
from .._io.render import write_frames
from .._io.write import write_mask
from .applying import Applying
from .arguments import build_parser
from .batch import Batch
from .evaluating import run_evaluate
from .filling import Filling
from .fitting import run_fit
from .machine import run_compile, run_doctor
from .masks import Smoothing
from .measuring import run_measure
from .plan import plan
from .refining import Refining
from .segmenting import Segmenting
from .stores import refine_store

_COMMANDS: dict[str, Any] = {
    "segment": Segmenting,
    "refine": Refining,
    "smooth": Smoothing,
    "fill": Filling,
}
_REPORTS = {
    "evaluate": run_evaluate,
    "fit": run_fit,
    "measure": run_measure,
    "doctor": run_doctor,
    "compile": run_compile,
}


def _demo(arguments: Namespace) -> int:
    from skimage import data

    folder, copy = arguments.output, 1
    names = ("coins_mask.png", "coins_overlay.png")
    while not arguments.overwrite and any((folder / name).exists() for name in names):
        copy += 1
        folder = arguments.output / str(copy)
    image = data.coins()
    result = segment(image, GAC(balloon=-0.3))
    write_mask(folder / names[0], result.mask, Picture(image[None]))
    write_frames(folder / names[1], [(image[None], result.mask)])
    print(
        f"Segmented scikit-image's coins in {result.steps} steps on the {result.backend} backend."
    )
    print(f"mask:    {(folder / names[0]).resolve()}\noverlay: {(folder / names[1]).resolve()}")
    return 0


def _check_device(name: str) -> None:
    try:
        torch.zeros(1, device=name).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"--device {name} cannot be used; try --device cpu. {reason}") from error


def _check_backbone(arguments: Namespace) -> None:
    flags = vars(arguments)
    has_model = arguments.command == "fit" or flags.get("weights")
    if flags.get("backbone") and (flags.get("prediction") or not has_model):
        raise ValueError("--backbone is for a model that needs no --prediction; drop it.")


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    if isinstance(sys.stdout, TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # a label's name may have any letter
    try:
        if arguments.command == "demo":
            return _demo(arguments)
        _check_device(arguments.device or "cpu")
        _check_backbone(arguments)
        if arguments.command in _REPORTS:
            return _REPORTS[arguments.command](arguments)
        if is_zarr(arguments.output):
            refine_store(arguments)
            return 0
        is_learned = arguments.command == "segment" and arguments.weights
        solver = (Applying if is_learned else _COMMANDS[arguments.command])(arguments)
        jobs = plan(arguments)
        failures = Batch(jobs, solver, arguments).run()
    except (ValueError, OSError, ImportError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        advice = " Run it again with --resume to do the rest." * (arguments.command in _COMMANDS)
        print(f"Interrupted.{advice}", file=sys.stderr)
        return 130
    if failures and len(jobs) > 1:
        print(f"{failures} of {len(jobs)} inputs failed.", file=sys.stderr)
    return 1 if failures else 0
