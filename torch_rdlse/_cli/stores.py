"""``rdlse refine`` on Zarr stores, block by block."""

import contextlib
from argparse import Namespace
from typing import Any

import numpy as np

from .._io.zarr_store import in_blocks, is_zarr, read_store, write_store
from .arguments import EXTRAS
from .predictions import MASK_LOGIT, converted
from .refining import Refining

_NEED_THE_WHOLE = (*EXTRAS, "csv", "instances", "keep_topology", "format")


def uses_zarr(arguments: Namespace) -> bool:
    return any(map(is_zarr, (*arguments.inputs, arguments.output)))


def _check(arguments: Namespace) -> None:
    if arguments.command != "refine":
        raise ValueError("Only rdlse refine reads and writes Zarr.")
    inputs = [*arguments.inputs, arguments.prediction, *filter(None, [arguments.roi])]
    if len(arguments.inputs) > 1 or not all(map(is_zarr, (*inputs, arguments.output))):
        raise ValueError("With Zarr, give one image; it and every other path must end in .zarr.")
    refused = [flag for flag in _NEED_THE_WHOLE if getattr(arguments, flag)]
    if refused or arguments.ignore is not None:
        raise ValueError(f"--{[*refused, 'ignore'][0].replace('_', '-')} does not work on Zarr.")
    output = arguments.output.resolve()
    if any(
        output.is_relative_to(x) or x.is_relative_to(output) for x in (p.resolve() for p in inputs)
    ):
        raise ValueError(f"{arguments.output} is an input and will not be overwritten.")
    if output.exists() and not (arguments.overwrite or arguments.resume):
        raise ValueError(f"{arguments.output} exists; pass --overwrite to replace it.")


def _logits(values: Any, kind: str | None) -> Any:
    """What the values are is decided once, for all blocks."""
    import dask.array as da

    if kind in (None, "mask"):
        low, high = da.compute(values.min(), values.max())
        whole = values.dtype.kind in "biu" and len(values) == 1
        if kind is None and not (low < 0 or high <= 1 or (whole and high < 32)):
            raise ValueError("The prediction may hold labels or probabilities; say with --kind.")
        kind = kind or ("logits" if low < 0 else "mask" if whole else "probability")
    if kind != "mask":
        return values.map_blocks(converted, kind, dtype=np.float32)
    labels = values.max(0, keepdims=True)
    names = np.union1d(0, da.unique(labels).compute())
    if len(names) <= 2:
        return da.where(labels > 0, np.float32(MASK_LOGIT), np.float32(-MASK_LOGIT))
    if names[0] < 0 or names[-1] > 255:
        raise ValueError("The prediction's labels must lie between 0 and 255.")
    classes = np.arange(int(names[-1]) + 1).reshape(-1, *[1] * (labels.ndim - 1))
    return da.where(np.isin(classes, names), (labels == classes) * MASK_LOGIT, -100).astype("f4")


def refine_store(arguments: Namespace) -> None:
    _check(arguments)
    if arguments.resume and arguments.output.exists():
        return
    image = read_store(arguments.inputs[0], arguments.channel_axis)
    axes = image.pixels.ndim - 1

    def companion(path: Any) -> Any:
        pixels = read_store(path, "none").pixels
        pixels = pixels[0] if pixels.ndim == axes + 2 else pixels  # its classes come first
        return in_blocks(pixels)

    from tqdm.dask import TqdmCallback

    layer = Refining(arguments).layer
    layer.spacing = arguments.spacing or image.spacing
    roi = companion(arguments.roi)[None] if arguments.roi else None
    with contextlib.nullcontext() if arguments.quiet else TqdmCallback(unit="task"):
        logits = _logits(companion(arguments.prediction), arguments.kind)
        scores = layer(logits[None], in_blocks(image.pixels)[None], roi=roi)[0]
        labels = scores[0] > 0 if len(scores) == 1 else scores.argmax(0)
        write_store(arguments.output, labels.astype(np.min_scalar_type(len(scores) - 1)), image)
    if not arguments.quiet:
        print(f"{arguments.inputs[0]} -> {arguments.output}")
