"""Arguments, timing, tables and stored results."""

import argparse
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from torch_rdlse import io


def data_parser(
    description: str | None, results: str, *, holds: str = "one folder for each set"
) -> argparse.ArgumentParser:
    """With ``--data``, and an ``--out`` that is ``results/<results>`` by default."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, required=True, help=f"holds {holds}")
    parser.add_argument("--out", type=Path, default=Path("results", results))
    return parser


def race(
    runners: Mapping[str, Callable[[], Any]], *, rounds: int = 5, seconds: float = 0.2
) -> dict[str, float]:
    """Each runner's best time, warm. They take turns, so a busy machine slows them all alike.

    A turn lasts ``seconds``. Its first run meets cold memory, so leave room for a second.
    """
    for run in runners.values():
        run()
    best = dict.fromkeys(runners, float("inf"))
    for _ in range(rounds):
        for name, run in runners.items():
            spent = 0.0
            while spent < seconds:
                start = time.perf_counter()
                run()
                elapsed = time.perf_counter() - start
                best[name], spent = min(best[name], elapsed), spent + elapsed
    return best


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """A Markdown table."""
    return "".join(map(table_row, [header, ["---"] * len(header), *rows]))


def table_row(cells: Sequence[Any]) -> str:
    return "| " + " | ".join(map(str, cells)) + " |\n"


def verdict(ratio: float, target: float, *, at_most: bool = False) -> str:
    """A ratio beside its target."""
    met = ratio <= target if at_most else ratio >= target
    return f"{ratio:.2f}× ({'≤' if at_most else '≥'} {target:g}{'' if met else ', missed'})"


def cached(path: Path, compute: Callable[[], Any]) -> Any:
    """What ``compute`` gives, kept in a file so that a run that is stopped resumes."""
    if not path.exists():
        value = compute()
        with io.atomic(path) as draft:
            torch.save(value, draft)
    return torch.load(path, weights_only=True)
