"""Which files are the inputs, and which other file goes with each, as the usual tools name them."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from .._io.folders import holds_masks
from .._io.formats import dicom
from .._io.formats.zarr_store import is_zarr
from .._io.picture import stem
from .._io.read import list_images, visible_files
from .._io.segmentations import coco, dicom_seg, yolo
from .sources import naming, warning_of

Finder = Callable[[Path], list[Path]]  # from an input to its candidates

# After an image's name, in this order: ours, Cellpose's, Slicer's, ilastik's, and common ones
_ENDINGS = (
    *("", "_mask", "_cp_masks", "_masks", ".seg", "-label", "_Probabilities"),
    *("_Simple Segmentation", "_seg", "_segmentation", "_label", "_labels", "_pred", "_gt"),
)
_BY_PRODUCTS = (*_ENDINGS[1:], "_flows", "_dP", "_cp_output", "_outlines")
_CHANNEL = re.compile(r"_\d{4}$")  # as nnU-Net numbers them


class Pair(NamedTuple):
    source: Path
    candidates: list[Path]
    channels: tuple[Path, ...] = ()  # the files of its further channels


def is_folder(path: Path) -> bool:
    return path.is_dir() and not is_zarr(path)


def name_of(path: Path) -> str:
    if yolo.is_yolo(path):
        return path.stem
    return stem(path.resolve() if path.is_dir() else path).removesuffix(".zarr")


def _key(name: str) -> str:
    return unicodedata.normalize("NFC", name).removesuffix(".ome")


def _segmentations(folder: Path) -> list[Path]:
    return [x for x in dicom.files_in(folder) if dicom.is_segmentation(dicom.header_of(x))]


def listed(path: Path, *, labels: bool = False, archives: bool = False) -> list[Path]:
    """A folder's images, or one file. As ``labels``, also each image's part of a COCO file."""
    if labels and coco.is_coco(path):
        with naming(path), warning_of(path):
            return [path / name for name in coco.data_set(path).images]
    if not is_folder(path):
        return [path]
    found = list_images(path, archives=archives)
    if labels and path in found:
        return [*(_segmentations(path) or [path]), *found[1:]]
    return found


def sources_in(
    paths: list[Path], companion: Path | None = None, *, labels: bool = False
) -> list[Path]:
    """With a COCO file as ``companion``, also those that it names in subfolders."""
    sources: dict[Path, Path] = {}
    nested = listed(companion, labels=True) if companion and coco.is_coco(companion) else []
    nested = [x.relative_to(companion) for x in nested if companion and x.parent != companion]
    for path in paths:
        found = listed(path, labels=labels) + [path / x for x in nested if (path / x).is_file()]
        if not found:
            raise ValueError(f"{path} holds no images. Subfolders are not searched; name them.")
        for source in found:
            sources.setdefault(source.absolute(), source)
    return list(sources.values())


def _shared_ending(one: Sequence[str], other: Sequence[str]) -> int:
    pairs = list(zip(one[::-1], other[::-1], strict=False))
    return next((k for k, (a, b) in enumerate(pairs) if _key(a) != _key(b)), len(pairs))


def _in_coco(file: Path) -> Finder:
    """The entry whose path ends most like the image's. In a list of results, that of its number."""
    named: dict[str, list[Path]] = {}
    for path in listed(file, labels=True):
        named.setdefault(_key(stem(Path(PurePosixPath(path).name))), []).append(path)

    def find(source: Path) -> list[Path]:
        name = _key(name_of(source))
        found = named.get(name) or named.get(name.lstrip("0") or "0", [])
        depths = [_shared_ending(x.parts, source.absolute().parts) for x in found]
        return [x for x, depth in zip(found, depths, strict=True) if depth == max(depths)]

    return find


def _referring(files: Iterable[Path], source: Path) -> list[Path]:
    """The DICOM-SEG files that refer to this series."""
    own = [x for x in files if x.is_file() and dicom.is_dicom(x)]
    if not own or not source.exists() or not (source.is_dir() or dicom.is_dicom(source)):
        return []
    series = {dicom.header_of(x).get("SeriesInstanceUID") for x in dicom.files_in(source)}
    return [x for x in own if series & dicom_seg.series_of(dicom.header_of(x))]


def _in_folder(folder: Path, labels: bool) -> Finder:
    files = listed(folder, labels=labels, archives=True)
    polygons = [x for x in visible_files(folder) if labels and yolo.is_yolo(x)]
    tiers: list[dict[str, list[Path]]] = [{}, {}]
    for named, paths in zip(tiers, (files, polygons), strict=True):
        for path in paths:
            named.setdefault(_key(name_of(path)), []).append(path)

    def find(source: Path) -> list[Path]:
        own = _key(name_of(source))
        names = dict.fromkeys([own, _CHANNEL.sub("", own)])
        groups = [named.get(name + x, []) for named in tiers for name in names for x in _ENDINGS]
        others = ([x for x in group if x.resolve() != source.resolve()] for group in groups)
        inner = [folder / x for x in names if labels and holds_masks(folder / x)][:1]
        found = next(filter(None, others), None) or inner or _referring(files, source)
        return found or groups[0]

    return find


def finder(companion: Path, *, labels: bool = True) -> Finder:
    """For a file or a folder. Only ``labels`` may be annotations, or a folder for each image."""
    if coco.is_coco(companion):
        return _in_coco(companion)
    return _in_folder(companion, labels) if is_folder(companion) else lambda source: [companion]


def _is_for_one_image(folder: Path, source: Path) -> bool:
    """Whether it has a file for each label, and is no folder of other images' masks."""
    if not (is_folder(folder) and holds_masks(folder)):
        return False
    beside = {_key(name_of(x)) for x in visible_files(source.absolute().parent)}
    is_home = folder.resolve() == source.resolve().parent
    return not is_home and not beside & {_key(name_of(x)) for x in list_images(folder)}


def is_annotations(companion: Path) -> bool:
    """Whether it is COCO or YOLO, in which an image may have no entry."""
    if not is_folder(companion):
        return coco.is_coco(companion)
    return any(map(yolo.is_yolo, visible_files(companion))) and not list_images(companion)


def _without_by_products(pairs: list[Pair]) -> list[Pair]:
    """Some tools write their results beside the images."""
    homes = {
        (x.source.resolve().parent, name_of(x.source) + ending)
        for x in pairs
        for path in x.candidates
        if path.resolve().parent == x.source.resolve().parent and name_of(path) != name_of(x.source)
        for ending in _BY_PRODUCTS
    }
    return [x for x in pairs if (x.source.resolve().parent, name_of(x.source)) not in homes]


def _with_channels(pairs: list[Pair]) -> list[Pair]:
    """``a_0000`` and ``a_0001`` are one image, if ``a`` is the name that they were paired by."""
    joined: dict[object, Pair] = {}
    for pair in pairs:
        name = name_of(pair.source)
        key: object = pair.source
        by_own_name = any(name_of(x).startswith(name) for x in pair.candidates)
        if _CHANNEL.search(name) and pair.candidates and not by_own_name:
            key = pair.source.parent, _CHANNEL.sub("", name), *pair.candidates
        first = joined.setdefault(key, pair)
        if first is not pair:
            joined[key] = first._replace(channels=(*first.channels, pair.source))
    return list(joined.values())


def paired(sources: list[Path], companion: Path) -> list[Pair]:
    """Each input with its labels."""
    find = finder(companion)
    pairs = [Pair(source, find(source)) for source in sources]
    if is_folder(companion):
        pairs = _with_channels(_without_by_products(pairs))
    if len(pairs) == 1 and not pairs[0].candidates and _is_for_one_image(companion, sources[0]):
        return [Pair(sources[0], [companion])]
    return pairs
