"""Zarr arrays and OME-Zarr images, read lazily and written whole or not at all."""

import dataclasses
import shutil
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._labels import enlarged
from ..geometry import picture_fields
from ..picture import Picture, ReadOptions, check_size, class_axis
from ..table import LabelTable
from . import ngff

_BLOCK_VALUES = 2**22


class Store(NamedTuple):
    picture: Picture  # its pixels are a Dask array
    # OME's description of the spatial axes and their shape, for this level and the coarser ones
    pyramid: list[tuple[ngff.Level, tuple[int, ...]]]
    version: str = "0.5"


def is_zarr(path: Path) -> bool:
    """Whether it is a store, or a path inside one."""
    if any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup")):
        return True
    named = [part.lower().endswith(".zarr") for part in path.parts]
    return any(named[-1:]) or (any(named) and not path.suffix and not path.exists())


def _libraries() -> tuple[Any, Any]:
    try:
        import dask.array
        import zarr
    except ImportError as error:
        raise ValueError('Zarr needs the extra: pip install ".[dask]".') from error
    return dask.array, zarr


def _from_ome(group: Any, levels: dict[str, ngff.Level], options: ReadOptions) -> Store:
    """The first of these levels of an image."""
    (name, level), *_ = levels.items()
    pixels, kinds = _libraries()[0].from_zarr(group[name]), level.kinds()
    if len(kinds) != pixels.ndim:
        raise ValueError(f"it names {len(kinds)} axes, and has {pixels.ndim}; mend its attributes.")
    if "time" in kinds and pixels.shape[kinds.index("time")] > 1:
        raise ValueError("it is a time-lapse; save each frame to a store of its own.")
    space = [k for k, kind in enumerate(kinds) if kind == "space"]
    space = space[1:] if len(space) == 3 and pixels.shape[space[0]] == 1 else space
    if len(space) not in (2, 3):
        raise ValueError(f"it has {len(space)} axes of type space, and needs 2 or 3.")
    others = [k for k in range(len(kinds)) if k not in space]  # all these are channels
    pixels = pixels.transpose(others + space).reshape(-1, *(pixels.shape[k] for k in space))
    pyramid = [
        (x.along(space), tuple(group[path].shape[k] for k in space))
        for path, x in levels.items()
        if path in group
    ]
    table = ngff.table_of(group.attrs) if options.labels or options.beside else None
    picture = Picture(pixels, table=table, **picture_fields(pyramid[0][0].geometry(), len(space)))
    return Store(picture, pyramid, "0.4" if group.metadata.zarr_format == 2 else "0.5")


def _plain(pixels: Any, options: ReadOptions) -> Store:
    """Unless it is told otherwise, an array of four axes has its channels first."""
    shape, axis = pixels.shape, options.channel_axis
    if options.beside and axis is None:
        spare = len(shape) > len(options.beside.shape)
        axis = class_axis(shape, options.beside.shape) if spare else "none"
    if axis is None and len(shape) == 3 and min(shape[0], shape[-1]) <= 4:
        raise ValueError(f"its shape {shape} may hold channels; say with --channel-axis.")
    if isinstance(axis, int):
        pixels = np.moveaxis(pixels, axis, 0)
    elif len(shape) < 4:
        pixels = pixels[None]
    if pixels.ndim not in (3, 4):
        raise ValueError(f"its shape {shape} does not leave 2 or 3 spatial axes.")
    return Store(Picture(pixels), [])


def open_store(path: Path, options: ReadOptions) -> Store:
    """The finest level of an image; or an array, which may be one of its levels."""
    da, zarr = _libraries()
    if not path.is_dir():
        raise ValueError("there is no such store.")
    if isinstance(node := zarr.open(path, mode="r"), zarr.Group):
        if levels := ngff.levels_of(node.attrs):
            return _from_ome(node, levels, options)
        inside = ", ".join(sorted(node.keys())[:8]) or "nothing"
        raise ValueError(
            f"it is a group, but no OME-Zarr image of 0.4 or later; name a path inside it. "
            f"It holds {inside}."
        )
    pixels, parent = da.from_zarr(node), path.resolve().parent
    if is_zarr(parent) and any((parent / name).exists() for name in ("zarr.json", ".zgroup")):
        group, name = zarr.open(parent, mode="r"), path.resolve().name
        levels = ngff.levels_of(group.attrs)
        if name in levels and options.channel_axis is None:
            return _from_ome(group, dict([*levels.items()][[*levels].index(name) :]), options)
    return _plain(pixels, options)


def read(path: Path, options: ReadOptions) -> Picture:
    """All of it, into memory."""
    picture = open_store(path, options).picture
    check_size(picture.shape, len(picture.pixels), options)
    return dataclasses.replace(picture, pixels=np.asarray(picture.pixels))


def in_blocks(pixels: Any) -> Any:
    """Chunks that are large beside a refiner's margin, and small beside the memory."""
    pixels = _libraries()[0].asarray(pixels)
    side = round((_BLOCK_VALUES / len(pixels)) ** (1 / (pixels.ndim - 1)))
    sides = [max(side // own, 1) * own if own <= 2 * side else side for own in pixels.chunksize[1:]]
    return pixels.rechunk((-1, *sides))


def is_among_labels(path: Path, image: Path) -> bool:
    """Whether this is the place that OME-Zarr keeps for an image's label images."""
    return path.resolve().parent == image.resolve() / "labels"


def _zarr_format(version: str) -> int:
    return 2 if version == "0.4" else 3


def _list_label(path: Path, version: str) -> None:
    """Name a label image in the group that holds it, so that viewers find it."""
    group = _libraries()[1].open_group(path.parent, mode="a", zarr_format=_zarr_format(version))
    own = dict(group.attrs.get("ome", group.attrs))
    own["labels"] = list(dict.fromkeys([*own.get("labels", []), path.name]))
    group.attrs.update(ngff.wrapped(own, version))


def _write_pyramid(group: Any, labels: Any, like: Store, version: str) -> None:
    """Each level takes the labels under its pixels' centres, from the finest as it was written."""
    da, chunks = _libraries()[0], labels.chunksize
    names = [axis["name"] for axis in like.pyramid[0][0].axes]
    nested = {"chunk_key_encoding": {"name": "v2", "separator": "/"}}
    layout = nested if version == "0.4" else {"dimension_names": names}
    for index, (_, shape) in enumerate(like.pyramid):
        level: Any = enlarged(da.from_zarr(group["0"]), shape) if index else labels
        level = level.rechunk(tuple(map(min, chunks, shape)))
        options = {"shape": shape, "chunks": level.chunksize, "dtype": level.dtype}
        da.store(level, group.create_array(str(index), **options, **layout), lock=False)


def write_store(path: Path, labels: Any, like: Store, table: LabelTable, *, in_image: bool) -> None:
    """Compute and write ``(*S)`` labels; as an ``image-label`` if ``like`` was OME-Zarr.

    If it lies ``in_image``, among its labels, it has that one's version.
    """
    (da, zarr), version = _libraries(), like.version if in_image else "0.5"
    path.parent.mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(prefix=f".{path.name}.", dir=path.parent))
    try:
        draft = folder / "new"
        if like.pyramid:
            levels, name = [level for level, _ in like.pyramid], path.name.removesuffix(".zarr")
            attributes = ngff.label_attributes(levels, name, table, version, in_image=in_image)
            group = zarr.create_group(
                draft, attributes=attributes, zarr_format=_zarr_format(version)
            )
            _write_pyramid(group, labels, like, version)
        else:
            layout = {"shape": labels.shape, "chunks": labels.chunksize, "dtype": labels.dtype}
            da.store(labels, zarr.create_array(draft, **layout), lock=False)
        if path.exists():
            path.rename(folder / "old")
        draft.rename(path)
    finally:
        shutil.rmtree(folder)
    if in_image:
        _list_label(path, version)
