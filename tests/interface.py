"""The public interface as plain data, to compare with that of a release."""

import argparse
import inspect

import torch_rdlse as rd
from torch_rdlse import io, viz
from torch_rdlse._cli.arguments import build_parser
from training.callbacks import MaskWriter
from training.data import Data
from training.module import Segmenter


def parameters(function):
    """For each name: its position if it can be passed by one, its kind, and its default."""
    return {
        name: f"{index if p.kind < p.KEYWORD_ONLY else '-'} {p.kind.name} {p.default!r}"
        for index, (name, p) in enumerate(inspect.signature(function).parameters.items())
    }


def is_ours(method):
    return (getattr(method, "__module__", None) or "").startswith("torch_rdlse")


def callables():
    for module in (rd, rd.losses, rd.regularizers, viz, io):
        for name in module.__all__:
            if callable(value := getattr(module, name)):
                yield f"{module.__name__}.{name}", value
                for member, method in inspect.getmembers(value, inspect.isroutine):
                    if not member.startswith("_") and is_ours(method):
                        yield f"{module.__name__}.{name}.{member}", method
    yield from ((f"training.{x.__name__}", x.__init__) for x in (Segmenter, Data, MaskWriter))


def flags(parser):
    """For each flag and each of its choices: how many values it takes, and its default."""
    return {
        f"{flag} {choice}".strip(): f"{action.nargs} {action.required} {action.default}"
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
        for choice in action.choices or [""]
    }


def describe():
    parser = build_parser()
    (commands,) = (a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
    return {
        **{name: parameters(function) for name, function in callables()},
        "rdlse": flags(parser),
        **{f"rdlse {name}": flags(command) for name, command in commands.choices.items()},
    }
