"""Zarr arrays and OME-Zarr images, read lazily and written whole or not at all."""

import shutil
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

_BLOCK_VALUES = 2**22


class Store(NamedTuple):
    pixels: Any  # a (C, *S) Dask array
    spacing: tuple[float, ...] | None
    scales: dict[str, Any] | None  # OME's description of the spatial axes


def is_zarr(path: Path | None) -> bool:
    return path is not None and path.suffix.lower() == ".zarr"


def _libraries() -> tuple[Any, Any]:
    try:
        import dask.array
        import zarr
    except ImportError as error:
        raise ValueError('Zarr needs the extra: pip install ".[dask]".') from error
    return dask.array, zarr


def _from_ome(group: Any, da: Any) -> Store:
    """The finest level."""
    scales = group.attrs.get("ome", group.attrs).get("multiscales")
    if not scales or not isinstance(scales[0].get("axes", [None])[0], dict):
        raise ValueError("it is a group, but no OME-Zarr image of 0.4 or later; name an array.")
    axes, level = scales[0]["axes"], scales[0]["datasets"][0]
    pixels, kinds = da.from_zarr(group[level["path"]]), [axis.get("type") for axis in axes]
    if "time" in kinds and pixels.shape[kinds.index("time")] > 1:
        raise ValueError("it is a time-lapse; save each frame to a store of its own.")
    space = [k for k, kind in enumerate(kinds) if kind == "space"]
    space = space[1:] if len(space) == 3 and pixels.shape[space[0]] == 1 else space
    pixels = pixels[
        tuple(slice(None) if k in space or x == "channel" else 0 for k, x in enumerate(kinds))
    ]
    moves = [
        {"type": move["type"], move["type"]: [move[move["type"]][k] for k in space]}
        for move in level["coordinateTransformations"]
    ]
    datasets = [{"path": "0", "coordinateTransformations": moves}]
    spatial = {"axes": [axes[k] for k in space], "datasets": datasets}
    return Store(pixels if "channel" in kinds else pixels[None], tuple(moves[0]["scale"]), spatial)


def read_store(path: Path, channel_axis: int | str | None) -> Store:
    """Without ``channel_axis``, a plain array of four axes has its channels first."""
    da, zarr = _libraries()
    try:
        if not path.is_dir():
            raise ValueError("there is no such store.")
        if isinstance(node := zarr.open(path, mode="r"), zarr.Group):
            return _from_ome(node, da)
        pixels, shape = da.from_zarr(node), node.shape
        if channel_axis is None and len(shape) == 3 and min(shape[0], shape[-1]) <= 4:
            raise ValueError(f"its shape {shape} may hold channels; say with --channel-axis.")
        if isinstance(channel_axis, int):
            pixels = da.moveaxis(pixels, channel_axis, 0)
        elif len(shape) < 4:
            pixels = pixels[None]
        if pixels.ndim not in (3, 4):
            raise ValueError(f"its shape {shape} does not leave 2 or 3 spatial axes.")
        return Store(pixels, None, None)
    except (ValueError, OSError) as error:
        raise ValueError(f"{path}: {error}") from error


def in_blocks(pixels: Any) -> Any:
    """Chunks that are large beside a refiner's margin, and small beside the memory."""
    side = round((_BLOCK_VALUES / len(pixels)) ** (1 / (pixels.ndim - 1)))
    return pixels.rechunk(
        (
            -1,
            *[
                max(side // own, 1) * own if own <= 2 * side else side
                for own in pixels.chunksize[1:]
            ],
        )
    )


def write_store(path: Path, labels: Any, like: Store) -> None:
    """Compute and write ``(*S)`` labels; as OME-Zarr if ``like`` was."""
    da, zarr = _libraries()
    path.parent.mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(prefix=f".{path.name}.", dir=path.parent))
    try:
        draft, layout = folder / "new", {"shape": labels.shape, "chunks": labels.chunksize}
        if like.scales is None:
            array = zarr.create_array(draft, dtype=labels.dtype, **layout)
        else:
            attributes = {"ome": {"version": "0.5", "multiscales": [like.scales]}}
            names = [axis["name"] for axis in like.scales["axes"]]
            array = zarr.create_group(draft, attributes=attributes).create_array(
                "0", dtype=labels.dtype, dimension_names=names, **layout
            )
        da.store(labels, array, lock=False)
        if path.exists():
            path.rename(folder / "old")
        draft.rename(path)
    finally:
        shutil.rmtree(folder)
