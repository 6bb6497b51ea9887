"""Which input goes to which outputs, settled before any work so that nothing can be lost."""

import os
import unicodedata
from argparse import Namespace
from collections.abc import Callable
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from .._io.formats.zarr_store import is_zarr
from .._io.picture import RASTER, stem, suffix
from .._io.read import list_images
from .._io.write import ANY_ARRAY, MASKS
from .arguments import COMPANIONS, EXTRAS


class Job(NamedTuple):
    source: Path
    companions: dict[str, list[Path]]  # by flag: the candidates for its start, region and so on
    outputs: dict[str, Path]  # by kind; the mask comes last, so it marks a finished input


def sources_in(paths: list[Path]) -> list[Path]:
    sources: dict[Path, Path] = {}
    for path in paths:
        if not (found := listed(path)):
            raise ValueError(f"{path} holds no images. Subfolders are not searched; name them.")
        for source in found:
            sources.setdefault(source.absolute(), source)
    return list(sources.values())


def _name(source: Path) -> str:
    return stem(source.resolve() if source.is_dir() else source).removesuffix(".zarr")


def _outputs(source: Path, arguments: Namespace) -> dict[str, Path]:
    if suffix(arguments.output) and not arguments.output.is_dir():
        mask = arguments.output
        base = str(mask.with_name(stem(mask)))
    else:
        own = suffix(source)
        own = ".png" if own in RASTER else own if own in MASKS else ".nii.gz"
        base = str(arguments.output / _name(source))
        mask = Path(f"{base}_mask{'.' + arguments.format if arguments.format else own}")
    if suffix(mask) not in MASKS:
        raise ValueError(f"A mask cannot be saved as {mask.name}; use {', '.join(MASKS)}.")
    phi = suffix(mask) if suffix(mask) in ANY_ARRAY else ".npy"
    endings = {"overlay": ".png", "gif": ".gif", "phi": phi, "contours": ".geojson", "mesh": ".obj"}
    wanted = [kind for kind in EXTRAS if getattr(arguments, kind)]
    names = {kind: "evolution" if kind == "gif" else kind for kind in wanted}
    return {**{kind: Path(f"{base}_{names[kind]}{endings[kind]}") for kind in wanted}, "mask": mask}


def _identity(path: Path) -> object:
    """Equal for two paths that are, or on some file system would be, the same file."""
    if path.exists():
        status = path.stat()
        return status.st_dev, status.st_ino
    return unicodedata.normalize("NFC", str(path.resolve())).casefold()


def _check_safe(jobs: list[Job], arguments: Namespace) -> None:
    inputs = {
        _identity(path) for job in jobs for path in (job.source, *chain(*job.companions.values()))
    }
    targets = [(path, str(job.source)) for job in jobs for path in job.outputs.values()]
    owners: dict[object, str] = {}
    for path, owner in targets + ([(arguments.csv, "--csv")] if arguments.csv else []):
        identity = _identity(path)
        if identity in inputs:
            raise ValueError(
                f"{path} is an input and will not be overwritten; choose another output."
            )
        if owners.setdefault(identity, owner) != owner:
            raise ValueError(
                f"{owners[identity]} and {owner} would both be written to {path}; "
                "rename one, or run them into separate folders."
            )
        if path.exists() and not (arguments.overwrite or arguments.resume):
            raise ValueError(
                f"{path} exists; pass --overwrite to replace it, or --resume to keep it."
            )


def check_targets(targets: list[Path], inputs: list[Path | None], arguments: Namespace) -> None:
    """For a command that writes a few files in its end: refuse now what would fail then."""
    read = {_identity(path) for path in inputs if path}
    for path in targets:
        folder = next(x for x in path.absolute().parents if x.exists())
        if _identity(path) in read or path.is_dir():
            raise ValueError(f"{path} is an input or a folder; choose another output.")
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise ValueError(
                f"{folder} is no folder that can be written to; choose another output."
            )
        if path.exists() and not arguments.overwrite:
            raise ValueError(f"{path} exists; pass --overwrite to replace it.")


def _is_folder(path: Path) -> bool:
    return path.is_dir() and not is_zarr(path)


def listed(path: Path) -> list[Path]:
    """A folder's images, or one file."""
    return list_images(path) if _is_folder(path) else [path]


def finder(companion: Path) -> Callable[[Path], list[Path]]:
    """From an input to its candidates in a file or folder."""
    if not _is_folder(companion):
        return lambda source: [companion]
    named: dict[str, list[Path]] = {}
    for path in list_images(companion):
        named.setdefault(_name(path), []).append(path)
    return lambda source: named.get(_name(source)) or named.get(f"{_name(source)}_mask", [])


def plan(arguments: Namespace) -> list[Job]:
    """One job for each input."""
    sources, output = sources_in(arguments.inputs), arguments.output
    if not output.is_dir():
        if suffix(output) and len(sources) > 1:
            raise ValueError(f"There are {len(sources)} inputs, so -o must name a folder.")
        if not suffix(output) and (output.exists() or output.suffix[1:].isalpha()):
            raise ValueError(f"{output} is no folder, nor a mask file ({', '.join(MASKS)}).")
    finders = {flag: finder(path) for flag in COMPANIONS if (path := vars(arguments).get(flag))}
    if arguments.command == "smooth":  # the input gives the grid, and is the mask on it
        finders["prediction"] = lambda source: [source]
    jobs = [
        Job(source, {k: find(source) for k, find in finders.items()}, _outputs(source, arguments))
        for source in sources
    ]
    _check_safe(jobs, arguments)
    return jobs
