"""A file appears whole or not at all, and one that is not whole is refused."""

import contextlib
import csv
import os
import pickle
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import torch

_MONTH = (
    "(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?"
    "|nov(ember)?|dec(ember)?)"
)
# Words that a spreadsheet takes for a truth value, a number, a date or a time
_CONVERTED = re.compile(
    r"true|false|#.*|[\d.]+e[+-]?\d+|[\d:]+ ?[ap]m"
    rf"|\d+[-/ ]?{_MONTH}[-/ \d]*|{_MONTH}[-/ ,]*\d[-/ ,\d]*",
    re.IGNORECASE,
)


@contextlib.contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A context in which to write a file that appears whole or not at all.

    Yields:
        A hidden path beside ``path``. Its file takes that place if the block succeeds.
    """
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    # Writers tell the format by a lower-case suffix.
    suffix = ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()
    draft = path.with_name(f".{uuid.uuid4().hex}{suffix}")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextlib.contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """As :func:`atomic`, for several files. Those of other names in the folder stay."""
    (home := path if path.is_dir() else path.parent).mkdir(parents=True, exist_ok=True)
    (draft := home / f".{uuid.uuid4().hex}").mkdir()
    try:
        yield draft
        if home != path:
            draft.rename(path)
        for file in sorted(draft.glob("*")):
            file.replace(path / file.name)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def read_weights(path: str | os.PathLike[str], advice: str) -> Any:
    """What ``torch.save`` wrote, on the CPU. No code in the file is run."""
    with open(path, "rb") as file:
        try:
            return torch.load(file, "cpu", weights_only=True)
        except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, LookupError) as error:
            raise ValueError(f"{path} is cut short or holds more than weights. {advice}") from error


def as_text(value: Any) -> str:
    """Keep a spreadsheet from reading a name as a formula, a number or a date."""
    text = str(value)
    risky = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    risky = risky or bool(_CONVERTED.fullmatch(text.strip()))
    return f"'{text}" if risky or (text and not any(c.isalpha() for c in text)) else text


def write_table(
    path: str | os.PathLike[str], columns: Sequence[str], rows: Iterable[dict[str, Any]]
) -> None:
    # The byte-order mark is what tells Excel that the names are UTF-8.
    with atomic(path) as draft, draft.open("w", -1, "utf-8-sig", "backslashreplace", "") as file:
        writer = csv.DictWriter(file, columns)
        writer.writeheader()
        writer.writerows(rows)
