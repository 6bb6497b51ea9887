"""Numba's cache on disk, made so that it cannot go stale and is never required.

A damaged entry is compiled and written anew. A full or read-only disk costs only the time to
compile. This rests on Numba's private hooks; if those change, the kernels compile without it.
"""

import contextlib
import functools
import hashlib
import pickle
import re
import types
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(rb"^from (\.+|torch_rdlse\.)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@functools.cache
def _read(file: Path) -> tuple[bytes, list[Path]]:
    """A file's digest, and the files of this package that it imports at its top."""
    text, imported = file.read_bytes() if file.is_file() else b"", []
    for dots, module, names in _IMPORT.findall(text):
        root = file.parents[len(dots) - 1] if dots.startswith(b".") else _PACKAGE
        path = root.joinpath(*module.decode().split("."))
        if path.is_dir():
            imported += [path / f"{name}.py" for name in re.findall(r"\w+", names.decode())]
        else:
            imported.append(path.with_suffix(".py"))
    return hashlib.sha256(text).digest(), imported


@functools.cache
def source_digest(file: Path) -> bytes:
    """Of a file and all that it imports. Numba watches only the file of the function itself."""
    found = [file]
    for importer in found:
        found += [x for x in dict.fromkeys(_read(importer)[1]) if x not in found]
    return hashlib.sha256(b"".join(_read(x)[0] for x in found)).digest()


def cache_entry(function: Callable[..., Any], variant: str) -> Callable[..., Any]:
    """A copy of a function, under a name that stands for its sources and this variant.

    Each variant so gets files of its own. In a shared index, two processes that compile at once
    could each leave their code under the other's number.
    """
    code = function.__code__
    digest = hashlib.sha256(source_digest(Path(code.co_filename)) + variant.encode()).hexdigest()
    copy = types.FunctionType(code, function.__globals__, closure=function.__closure__)
    copy.__qualname__ = f"{function.__name__}_{digest[:16]}"
    return copy


def cache_of(function: Callable[..., Any], *, standalone: bool) -> Any:
    """``standalone`` code calls nothing of Numba's runtime, so it loads most of a second sooner."""
    from numba.core import caching, serialize

    class Checked(caching.CompileResultCacheImpl):
        """Machine code with a wrong byte would load, and then end the process."""

        def reduce(self, result: Any) -> tuple[int, bytes]:
            data = serialize.dumps(super().reduce(result))
            return zlib.crc32(data), data

        def rebuild(self, context: Any, stored: tuple[int, bytes]) -> Any:
            if zlib.crc32(stored[1]) != stored[0]:
                raise ValueError("The cached kernel is damaged.")
            return super().rebuild(context, pickle.loads(stored[1]))

    class Cache(caching.FunctionCache):
        _impl_class = Checked

        def load_overload(self, signature: Any, context: Any) -> Any:
            load = self._load_overload if standalone else super().load_overload
            try:
                return load(signature, context)
            except Exception:  # a file that is cut short or damaged raises all kinds
                with contextlib.suppress(OSError):
                    self.flush()  # so that it is written anew
                return None

        def save_overload(self, signature: Any, result: Any) -> None:
            with contextlib.suppress(Exception):  # the disk is full, or the index beyond mending
                super().save_overload(signature, result)

    return Cache(function)
