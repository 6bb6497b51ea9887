"""Which input goes to which outputs, settled before any work so that nothing can be lost."""

import os
import sys
import unicodedata
from argparse import Namespace
from collections import Counter
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from .._io.capacity import ANY_ARRAY, MASKS, kind_of
from .._io.folders import files_for, holds_masks
from .._io.names import printable, some
from .._io.picture import RASTER, stem, suffix
from .._io.read import list_images
from .._io.segmentations import coco, yolo
from .._io.table import Label
from .arguments import CARRIERS, COMPANIONS, EXTRAS
from .pairing import Pair, finder, is_annotations, listed, name_of, paired, sources_in
from .sources import reads_labels_alone


class Split(NamedTuple):
    """A result that has a file for each label."""

    ending: str
    known: list[Path]  # those files, if the names of the labels are known already


class Job(NamedTuple):
    source: Path
    channels: tuple[Path, ...]  # the files of its further channels
    companions: dict[str, list[Path]]  # by flag: the candidates for its start, region and so on
    outputs: dict[str, Path]  # by kind; the mask comes last, so it marks a finished input
    split: Split | None = None

    @property
    def carrier(self) -> str | None:
        """The flag of the file whose labels the result has."""
        return next((flag for flag in CARRIERS if flag in self.companions), None)

    @property
    def inputs(self) -> list[Path]:
        """All files and folders that it reads."""
        paths = [self.source, *self.channels, *chain(*self.companions.values())]
        inside = (list_images(x) for x in paths if holds_masks(x))
        return [*(coco.file_of(x) or x for x in paths), *chain(*inside)]

    def targets(self, kind: str) -> list[Path]:
        return (kind == "mask" and self.split and self.split.known) or [self.outputs[kind]]


def _annotated(pairs: list[Pair], companion: Path) -> list[Pair]:
    """An image with no entry has no objects, and an entry with no image stays as it is."""
    found = [pair for pair in pairs if pair.candidates]
    if not found:
        raise ValueError(f"{companion} has annotations for none of the images; check their names.")
    claims = Counter(path for pair in found for path in pair.candidates[:1])
    if twice := [pair.source for pair in found if claims[pair.candidates[0]] > 1]:
        raise ValueError(f"{twice[0]} and another image match the same entry in {companion}.")
    absent = [x for x in listed(companion, labels=True) if x not in claims]
    for names, fate in (
        (
            [pair.source for pair in pairs if not pair.candidates],
            "has no entry for these images, so they are passed over",
        ),
        (absent, "lists images that are not among the inputs, so they are not done"),
    ):
        if names:
            shown = printable(some([x.name for x in names], 3))
            print(f"warning: {companion} {fate}: {shown}.", file=sys.stderr)
    return found


def inputs_of(arguments: Namespace) -> list[Job]:
    """One job for each input, with no outputs yet."""
    flags = {flag: path for flag in COMPANIONS if (path := vars(arguments).get(flag))}
    carrier = next((flag for flag in CARRIERS if flag in flags), None)
    alone = reads_labels_alone(arguments)
    sources = sources_in(arguments.inputs, flags.get(carrier or ""), labels=alone)
    if carrier:
        pairs = paired(sources, flags[carrier])
        pairs = _annotated(pairs, flags[carrier]) if is_annotations(flags[carrier]) else pairs
    else:
        pairs = [Pair(source, [source]) for source in sources]
    if alone:  # the input gives the grid, and is the labels on it
        carrier = "prediction" if arguments.command == "smooth" else "labels"
    finders = {
        k: finder(x, labels=k in (*CARRIERS, "roi")) for k, x in flags.items() if k != carrier
    }
    return [
        Job(
            source,
            channels,
            {flag: find(source) for flag, find in finders.items()}
            | ({carrier: candidates} if carrier else {}),
            {},
        )
        for source, candidates, channels in pairs
    ]


def _ending(path: Path, arguments: Namespace) -> str:
    if arguments.format:
        return f".{arguments.format}"
    own = suffix(path)
    return ".png" if own in RASTER else own if own in ANY_ARRAY else ".nii.gz"


def _in_folder(job: Job, arguments: Namespace) -> tuple[Path, Split | None]:
    """Annotations, and a file for each label, come back as they were given."""
    folder, name = arguments.output, name_of(job.source)
    given = next(iter(job.companions.get(job.carrier or "", [])), None)
    as_given = given is not None and not arguments.format
    if given and holds_masks(given) and (as_given or arguments.split):
        files = list_images(given)
        folder = folder if given == getattr(arguments, job.carrier or "") else folder / given.name
        ending = _ending(files[0], arguments)
        return folder, Split(
            ending, files_for([Label(1, name=stem(x)) for x in files], folder, ending)
        )
    if arguments.split:
        return folder / f"{name}_mask", Split(_ending(job.source, arguments), [])
    file = given and coco.file_of(given)
    if arguments.format == "json" or (as_given and file):
        return folder / (file.name if file else "annotations.json"), None
    if arguments.format == "txt" or (as_given and given and yolo.is_yolo(given)):
        return folder / f"{name}{yolo.SUFFIX}", None
    return folder / f"{name}_mask{_ending(job.source, arguments)}", None


def _with_outputs(job: Job, arguments: Namespace, count: int) -> Job:
    mask, split, base = arguments.output, None, arguments.output / name_of(job.source)
    if not kind_of(mask) or mask.is_dir():
        mask, split = _in_folder(job, arguments)
    else:
        own = mask.name[: -len(kind_of(mask))]
        base = mask.with_name(f"{own}_{base.name}" if count > 1 else own)
    if (kind := split.ending if split else kind_of(mask)) not in MASKS:
        raise ValueError(f"A mask cannot be saved as {mask.name}; use {', '.join(MASKS)}.")
    if split and suffix(Path(f"a{kind}")) in ("", ".dcm"):
        raise ValueError(f"--split does not go with --format {arguments.format}; drop one.")
    endings = {"overlay": ".png", "gif": ".gif", "contours": ".geojson"}
    endings["phi"] = kind if kind in ANY_ARRAY else ".npy"
    endings["mesh"] = ".obj" if arguments.mesh_format in (None, "obj") else ""
    wanted = [x for x in EXTRAS if getattr(arguments, x) or (x == "mesh" and arguments.mesh_format)]
    extras = {x: Path(f"{base}_{'evolution' if x == 'gif' else x}{endings[x]}") for x in wanted}
    return job._replace(outputs=extras | {"mask": mask}, split=split)


def _identity(path: Path) -> object:
    """Equal for two paths that are, or on some file system would be, the same file."""
    if path.exists():
        status = path.stat()
        return status.st_dev, status.st_ino
    return unicodedata.normalize("NFC", str(path.resolve())).casefold()


def _check_safe(jobs: list[Job], arguments: Namespace) -> None:
    paths = {path for job in jobs for path in job.inputs}
    inputs = {_identity(x) for path in paths for x in (path, path.parent)}
    targets = [
        (path, "all inputs" if coco.is_coco(path) else str(job.source))
        for job in jobs
        for kind in job.outputs
        for path in job.targets(kind)
    ]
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
    read = {_identity(coco.file_of(path) or path) for path in inputs if path}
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


def plan(arguments: Namespace) -> list[Job]:
    """One job for each input."""
    jobs, output = inputs_of(arguments), arguments.output
    if not output.is_dir():
        if kind_of(output) and (arguments.split or (len(jobs) > 1 and not coco.is_coco(output))):
            reason = "--split is given" if arguments.split else f"There are {len(jobs)} inputs"
            raise ValueError(f"{reason}, so -o must name a folder.")
        if not kind_of(output) and (output.exists() or output.suffix[1:].isalpha()):
            raise ValueError(f"{output} is no folder, nor a mask file ({', '.join(MASKS)}).")
    jobs = [_with_outputs(job, arguments, len(jobs)) for job in jobs]
    _check_safe(jobs, arguments)
    return jobs
