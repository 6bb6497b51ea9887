"""``rdlse refine`` on Zarr stores, block by block."""

import contextlib
import dataclasses
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from .._io.declarations import DECLARED
from .._io.formats import zarr_store
from .._io.formats.zarr_store import in_blocks, is_zarr, open_store
from .._io.labels import predictions
from .._io.labels.coding import Coding
from .._io.labels.colours import colours_of, packed
from .._io.labels.constants import LABELS
from .._io.labels.description import labels_in_words, with_scores_described
from .._io.labels.layers import flattened, overlap
from .._io.labels.reading import is_in_colour
from .._io.picture import Picture, ReadOptions
from .._io.placement import Placing
from .._io.table import NGFF, Label, LabelTable, lists_labels
from .._io.write import narrowest
from .arguments import EXTRAS
from .refining import Refining
from .sources import Source, naming, say_reading, warning_of

_NEED_THE_WHOLE = (
    *EXTRAS,
    *DECLARED,
    "csv",
    "instances",
    "keep_topology",
    "format",
    "reach",
    "split",
    "mesh_format",
    "multilabel",
)


def _check(arguments: Namespace) -> None:
    if arguments.command != "refine":
        raise ValueError("Only rdlse refine writes Zarr; give -o another format.")
    if len(arguments.inputs) > 1 or not is_zarr(arguments.inputs[0]):
        raise ValueError("To write Zarr, give one image, which is Zarr too.")
    refused = [flag for flag in _NEED_THE_WHOLE if getattr(arguments, flag)]
    if refused or arguments.ignore is not None:
        raise ValueError(f"--{[*refused, 'ignore'][0].replace('_', '-')} does not work on Zarr.")
    output, inputs = arguments.output.resolve(), [arguments.prediction, arguments.roi]
    inputs += arguments.inputs * (not zarr_store.is_among_labels(output, arguments.inputs[0]))
    for path in (x.resolve() for x in inputs if x):
        if output.is_relative_to(path) or path.is_relative_to(output):
            raise ValueError(f"{arguments.output} is an input and will not be overwritten.")
    if output.exists() and not (arguments.overwrite or arguments.resume):
        raise ValueError(f"{arguments.output} exists; pass --overwrite to replace it.")


def _prediction(path: Path, source: Source, refining: Refining) -> Picture:
    """A store stays lazy. What its values are is decided once, for all blocks."""
    if not is_zarr(path):
        found = refining.read("prediction", path, source)
        if found.table and (found.table.stacked or overlap(found.pixels)) and len(found.pixels) > 1:
            raise ValueError(
                "its labels may overlap, which Zarr cannot hold; give -o another format."
            )
        return (
            flattened(found)
            if lists_labels(found.table) and found.pixels.dtype.kind != "f"
            else found
        )
    found, kind = open_store(path, source.options).picture, source.arguments.kind
    values, colours = in_blocks(found.pixels), None
    if kind in (None, "mask") and is_in_colour(values):
        values, depth = packed(values[:3])[None], values.dtype
        colours = colours_of(np.asarray(np.unique(values)), depth)
    kind = kind or ("mask" if found.table else predictions.kind_of(values))
    if kind == "mask":
        values = predictions.whole_labels(values.max(0, keepdims=True))
    else:
        values = values.map_blocks(predictions.score_logits, kind, dtype=np.float32)
    found = dataclasses.replace(found, pixels=values, colours=colours)
    found = found if kind == "mask" else with_scores_described(found, kind)
    return source.lay(found, Placing(kind == "mask", stretch="any", coarse=True))


def _logits(found: Picture) -> tuple[Any, Coding | None]:
    values = in_blocks(found.pixels)
    if values.dtype.kind == "f":
        return values, None
    classes = predictions.classes_of(values, found.colours)
    if len(classes.names) > LABELS.max_classes:
        raise ValueError(
            f"it has {len(classes.names)} labels, and Zarr is refined for up to "
            f"{LABELS.max_classes} classes; for separate objects, give -o another format."
        )
    return predictions.label_logits(values[0], classes), classes


def _table(found: Picture, classes: Coding | None, planes: int) -> LabelTable:
    """With every label that the result can have."""
    table, colours = found.table or LabelTable(), found.colours.table if found.colours else {}
    values = classes.names.tolist() if classes else range(max(planes, 2))
    own = {int(x): Label(int(x), colour=colours.get(x)) for x in values if x}
    return dataclasses.replace(
        table, labels=tuple((own | {x.value: x for x in table.labels}).values())
    )


def _say_losses(table: LabelTable, image: zarr_store.Store, output: Path) -> None:
    if not image.pyramid and any(x.name or x.colour for x in table.labels):
        lost = "a plain Zarr array cannot hold the labels' names and colours"
    elif table.format != NGFF and any(x.fields for x in table.labels):
        lost = f"OME-Zarr cannot hold the labels' fields from {table.format}"
    else:
        return
    print(f"warning: {output}: {lost}.", file=sys.stderr)


def _region(path: Path, source: Source) -> Any:
    if not is_zarr(path):
        return in_blocks(source.labels(path).pixels > 0)[None]
    found = source.lay(open_store(path, source.options).picture, Placing())
    return in_blocks((found.pixels > 0).any(0, keepdims=True))[None]


def refine_store(arguments: Namespace) -> None:
    _check(arguments)
    (path,), output, roi = arguments.inputs, arguments.output, None
    if arguments.resume and output.exists():
        return
    with naming(path):
        image = open_store(path, ReadOptions(arguments.channel_axis))
    from tqdm.dask import TqdmCallback

    source, refining = Source.of(image.picture, arguments), Refining(arguments)
    if refining.layer.reach:
        raise ValueError("Weights that were tuned on masks need the whole image; write a file.")
    refining.layer.spacing = source.picture.spacing
    with contextlib.nullcontext() if arguments.quiet else TqdmCallback(unit="task"):
        with naming(arguments.prediction), warning_of(arguments.prediction):
            found = _prediction(arguments.prediction, source, refining)
            logits, classes = _logits(found)
        table = _table(found, classes, len(logits))
        if classes and is_zarr(arguments.prediction):
            words = labels_in_words(
                found, list(table.labels), classes.names[0] == classes.background()
            )
            found = dataclasses.replace(found, reading=f"{words}; {found.reading}")
        say_reading(arguments.prediction, found, arguments)
        _say_losses(table, image, output)
        if arguments.roi:
            with naming(arguments.roi):
                roi = _region(arguments.roi, source)
        scores = refining.layer(logits[None], in_blocks(image.picture.pixels)[None], roi=roi)[0]
        ranks = scores[0] > 0 if len(scores) == 1 else scores.argmax(0)
        names = narrowest(np.arange(max(len(scores), 2)) if classes is None else classes.names)
        labels = ranks.map_blocks(Coding(names).decode, dtype=names.dtype)
        in_image = zarr_store.is_among_labels(output, path)
        zarr_store.write_store(output, labels, image, table, in_image=in_image)
    if not arguments.quiet:
        print(f"{path} -> {output}")
