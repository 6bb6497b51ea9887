"""Numba's cache on disk, made so that it cannot go stale and is never required.

A damaged entry is compiled and written anew. A full or read-only disk costs only the time to
compile, and a cache that was filled before it became read-only serves as it is.
This rests on Numba's private hooks; if those change, the kernels compile without it.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import re
import sys
import tempfile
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


@functools.cache
def package_digest() -> str:
    files = sorted(_PACKAGE.rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def folders() -> list[Path]:
    """Where kernels are looked for, up to the first folder that can be written."""
    import numba
    from llvmlite import binding
    from numba.misc.appdirs import AppDirs

    config, found = numba.config, []
    target = config.CPU_NAME, config.CPU_FEATURES
    if None in target:
        target += (binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten())  # type: ignore[assignment]
    machine = repr((target, numba.__version__, sys.implementation.cache_tag)).encode()
    own = AppDirs("numba", appauthor=False).user_cache_dir
    for root in filter(None, (config.CACHE_DIR, _PACKAGE / "__pycache__", own)):
        found.append(Path(root, "torch_rdlse", hashlib.sha256(machine).hexdigest()[:8]).absolute())
        if _is_writable(found[-1]):
            break
    return found


def writable_folder() -> Path | None:
    last = folders()[-1]
    return last if _is_writable(last) else None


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

    places = [folder / function.__qualname__ for folder in folders()]
    place = next((x for x in places if any(x.glob("*.nbc"))), places[-1])

    class Locator(caching._CacheLocator):
        """The entry's name stands for its sources, so neither their paths nor times matter."""

        _py_file = function.__code__.co_filename

        @classmethod
        def from_function(cls, *_: Any) -> "Locator":
            return cls()

        def get_cache_path(self) -> str:
            return os.fspath(place)

        def get_source_stamp(self) -> int:
            return 0

        def get_disambiguator(self) -> str:
            return "0"

    class Checked(caching.CompileResultCacheImpl):
        """Machine code with a wrong byte would load, and then end the process."""

        _locator_classes = (Locator,)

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
