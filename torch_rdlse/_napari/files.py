"""Opening and saving label files with their names, colours and layers."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Labels, Layer
from napari.utils.colormaps import DirectLabelColormap

from .. import io
from .._io.geometry import picture_fields
from .._io.labels.colours import default_colour
from .._io.labels.layers import layers_of, values_in, with_distinct_values
from .._io.picture import ReadOptions
from .._io.read import read
from .._io.table import Label, LabelTable, lists_labels
from .layers import geometry_of

_FILE = "torch-rdlse"  # in a layer's metadata: the picture that it was read as

LayerData = tuple[Any, dict[str, Any], str]


def _placed(picture: io.Picture) -> dict[str, Any]:
    """A layer's options, with the world's axes as (z, y, x)."""
    options: dict[str, Any] = {"metadata": {_FILE: picture}}
    if geometry := picture.geometry:
        ndim, axes = len(picture.shape), len(geometry.affine) - 1
        kept = [*range(axes - ndim, axes + 1)]
        affine = geometry.affine[np.ix_([*range(ndim)[::-1], axes], kept)]
        is_seen = np.linalg.matrix_rank(affine) > ndim  # a coronal slice has no extent along y
        options |= (
            {"affine": affine}
            if is_seen
            else {"scale": (1,) * picture.timed + (picture.spacing or ())}
        )
    return options


def _labels_layer(picture: io.Picture, name: str) -> LayerData:
    labels = picture.labels.values()
    shown = {
        x.value: np.divide((*(x.colour or default_colour(x.value)), 255)[:4], 255) for x in labels
    }
    colormap = DirectLabelColormap(
        color_dict=shown | {0: np.zeros(4), None: np.array([0.5, 0.5, 0.5, 1])}
    )
    features = {"index": [x.value for x in labels], "name": [x.name or "" for x in labels]}
    options = _placed(picture) | {"name": name, "colormap": colormap, "features": features}
    return picture.pixels.squeeze(int(picture.timed)).astype(np.int32), options, "labels"


def _opened(path: str) -> list[LayerData]:
    """A labels layer for each layer of a file that lists labels; any other as an image."""
    name, found = io.stem(Path(path)), read(Path(path), ReadOptions(labels=True))
    if lists_labels(found.table):
        layers = layers_of(io.read(path, layers=True))
        return [_labels_layer(x, name + f", layer {k}" * bool(k)) for k, x in enumerate(layers)]
    channels = np.moveaxis(found.pixels, int(found.timed), 0)
    return [(x, _placed(found) | {"name": name}, "image") for x in channels]


def reader(path: str | list[str]) -> Callable[[str], list[LayerData]] | None:
    return _opened if isinstance(path, str) else None


def carry(result: Labels, source: Layer, labels: Layer | None) -> None:
    """Give a result the file of the layer that it covers, and the looks and names of its labels."""
    like, table = source.metadata.get(_FILE), None
    if isinstance(labels, Labels) and result.data.dtype != bool:
        result.colormap, result.features = labels.colormap, labels.features.copy()
        table = labels.metadata[_FILE].table if _FILE in labels.metadata else None
    if like or table:
        like = like or io.Picture(np.zeros((1, 0, 0)))
        result.metadata[_FILE] = dataclasses.replace(like, table=table, colours=None)


def _grid(layer: Labels) -> io.Picture:
    """That of its file, unless it has been moved or has another shape."""
    shape, like = layer.data.shape, layer.metadata.get(_FILE)
    if like and shape == (*like.pixels.shape[: like.timed], *like.shape):
        options = {key: x for key, x in _placed(like).items() if key != "metadata"}
        unmoved = Labels(np.zeros((1,) * len(shape), np.uint8), **options)
        if np.allclose(geometry_of(unmoved).affine, geometry_of(layer).affine):
            return like  # type: ignore[no-any-return]
    fields = picture_fields(geometry_of(layer), len(shape))
    if like:
        fields |= {"unit": fields["unit"] or like.unit, "system": like.system}
    return io.Picture(np.asarray(layer.data)[None], **fields)


def labels_of(layer: Labels, index: int = 0) -> list[Label]:
    """With the names and the colours that the layer shows now."""
    picture, features = layer.metadata.get(_FILE), layer.features
    labels = {x.value: x for x in picture.table.labels} if picture and picture.table else {}
    values = features["index"] if "index" in features else range(len(features))
    names = dict(zip(map(int, values), features["name"], strict=True)) if "name" in features else {}
    found = []
    for value in dict.fromkeys([*labels, *values_in(np.asarray(layer.data))]):
        label, name = labels.get(value, Label(value)), names.get(value)
        rgb = tuple(round(255 * float(x)) for x in layer.get_color(value)[:3])
        colour = label.colour if label.colour and label.colour[:3] == rgb else rgb
        name = name if isinstance(name, str) and name else label.name
        found.append(dataclasses.replace(label, name=name, colour=colour, layer=index))
    return found


def save(path: str, layer_data: list[LayerData]) -> list[str]:
    """Labels layers on one grid, as the layers of one file."""
    layers = [Layer.create(*x) for x in layer_data]
    first = geometry_of(layers[0]).affine
    for layer in layers:
        if layer.data.shape != layers[0].data.shape or not np.allclose(
            geometry_of(layer).affine, first
        ):
            raise ValueError(
                f"{layer.name} and {layers[0].name} lie on different grids; save each alone."
            )
    like, pixels = _grid(layers[0]), np.stack([np.asarray(x.data) for x in layers])
    if like.timed and len(layers) > 1:
        raise ValueError("A time-lapse has one layer of labels; save each alone.")
    listed = [label for k, x in enumerate(layers) for label in labels_of(x, k)]
    pixels, labels = with_distinct_values(pixels, listed)
    own = layers[0].metadata.get(_FILE)
    table = dataclasses.replace((own and own.table) or LabelTable(), labels=labels, stacked=False)
    io.write_mask(
        path, pixels[0] if like.timed else pixels, like=dataclasses.replace(like, table=table)
    )
    return [path]
