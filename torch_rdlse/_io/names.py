"""Names from a file, where they must do no harm: in a terminal, and as the names of files."""

import re
import unicodedata
from collections.abc import Iterable

from .table import Label

_MAX_BYTES = 100
_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)  # on Windows


def printable(text: str) -> str:
    """On one line, and with no control characters."""
    return "".join(x if x.isprintable() else " " for x in text)


def file_stems(names: Iterable[str]) -> list[str]:
    """Each is safe on any file system, and differs from the others in more than its case."""
    stems, taken = [], set[str]()
    for name in names:
        safe = re.sub(r'[<>:"/\\|?*]', "_", printable(unicodedata.normalize("NFC", name)))
        safe = safe.encode()[:_MAX_BYTES].decode(errors="ignore").lstrip(". -").rstrip(". ")
        stem = safe = f"_{safe}" if _DEVICES.fullmatch(safe) else safe or "label"
        copy = 1
        while stem.casefold() in taken:
            copy += 1
            stem = f"{safe}_{copy}"
        taken.add(stem.casefold())
        stems.append(stem)
    return stems


def some(words: list[str], most: int = 6) -> str:
    """Like "a, b, c and 4 more"."""
    return ", ".join(words[:most]) + f" and {len(words) - most} more" * (len(words) > most)


def titles(labels: list[Label]) -> str:
    return some([printable(x.name) if x.name else str(x.value) for x in labels])
