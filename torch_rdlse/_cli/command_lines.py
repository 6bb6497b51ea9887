"""The words of other commands, as ``evaluate`` and ``fit`` run and suggest them."""

import shlex
from argparse import Namespace
from pathlib import Path
from typing import Any

# The flags that ``rdlse segment`` has too, and the further ones of ``rdlse refine``
_SHARED = ("channel_axis", "time_as_depth", "spacing", "match")
_OF_REFINE = ("kind", "align_corners", "as_is")


def command_line(command: str, arguments: Namespace, *more: Any) -> list[str]:
    """The words of another command, on the same images and predictions."""
    words, shared = [command, *arguments.inputs], [*_SHARED]
    if arguments.prediction:
        words += ["--prediction", arguments.prediction]
        shared += _OF_REFINE
    defaults = dict.fromkeys(shared) | {"device": "cpu", "backend": "auto"}
    for name, default in defaults.items():
        value, flag = getattr(arguments, name), "--" + name.replace("_", "-")
        if value is not False and value != default:
            text = ",".join(map(str, value)) if isinstance(value, tuple) else value
            words.append(flag if value is True else f"{flag}={text}")
    return [
        f"./{x}" if isinstance(x, Path) and str(x)[0] == "-" else str(x) for x in (*words, *more)
    ]


def to_run(command: str, arguments: Namespace, *more: Any) -> str:
    return "  rdlse " + shlex.join(command_line(command, arguments, *more))
