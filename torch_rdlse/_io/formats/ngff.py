"""The axes and transforms of OME-Zarr, from version 0.4."""

from typing import Any, NamedTuple

import numpy as np

from ..geometry import Geometry, conversion, unit_symbol
from ..table import NGFF, Label, LabelTable

_KINDS = {"t": "time", "c": "channel", "z": "space", "y": "space", "x": "space"}
_MOVES, _VALUE = "coordinateTransformations", "label-value"
_NAMES = ("name", "class", "label")  # the properties that tools give a name in


class Level(NamedTuple):
    """One resolution of a multiscale image."""

    axes: list[dict[str, Any]]
    own: list[dict[str, Any]]  # the transforms of this level,
    shared: list[dict[str, Any]]  # and then those of all levels

    def kinds(self) -> list[str]:
        """An axis with no type goes by its name, and else is space if it is among the last two."""
        guessed = ["other"] * (len(self.axes) - 2) + ["space"] * 2
        return [
            axis.get("type") or _KINDS.get(axis["name"].lower(), guess)
            for axis, guess in zip(self.axes, guessed, strict=True)
        ]

    def along(self, kept: list[int]) -> "Level":
        def cut(moves: list[dict[str, Any]]) -> list[dict[str, Any]]:
            return [{"type": x["type"], x["type"]: [x[x["type"]][k] for k in kept]} for x in moves]

        axes = [self.axes[k] | {"type": "space"} for k in kept]
        return Level(axes, cut(self.own), cut(self.shared))

    def geometry(self) -> Geometry:
        """In the unit of the last axis. All the axes must be spatial."""
        count, units = len(self.axes), [unit_symbol(axis.get("unit")) for axis in self.axes]
        affine = np.eye(count + 1)
        for move in (*self.own, *self.shared):
            if move["type"] == "scale":
                affine[:-1] *= np.array(move["scale"], float)[:, None]
            else:
                affine[:-1, -1] += move["translation"]
        affine[:-1] *= np.array([conversion(unit, units[-1]) for unit in units])[:, None]
        names = [axis["name"].lower() for axis in self.axes]
        named = set(names) == set("xyz"[:count])
        order = [names.index(x) for x in "xyz"[:count]] if named else range(count)[::-1]
        return Geometry(affine[[*order, count]], units[-1])


def levels_of(attributes: Any) -> dict[str, Level]:
    """By path, finest first; none if these are not the attributes of an image."""
    (scales, *_) = attributes.get("ome", attributes).get("multiscales") or [{}]
    if not isinstance(scales.get("axes", [None])[0], dict):
        return {}

    def moves(holder: dict[str, Any]) -> list[dict[str, Any]]:
        found = [move for move in holder.get(_MOVES) or [] if move["type"] != "identity"]
        for move in found:
            kind = move["type"]
            if kind not in ("scale", "translation") or len(move.get(kind, ())) != len(axes):
                raise ValueError(
                    f"its transform {move} is not a scale or a translation with a number for each "
                    "axis; save it as OME-Zarr 0.4 or 0.5."
                )
        return found

    axes = scales["axes"]
    return {x["path"]: Level(axes, moves(x), moves(scales)) for x in scales["datasets"]}


def table_of(attributes: Any) -> LabelTable | None:
    """That of an ``image-label``."""
    described = attributes.get("ome", attributes).get("image-label") or {}
    colours, properties = (
        {int(x[_VALUE]): x for x in described.get(key) or [] if x.get(_VALUE)}
        for key in ("colors", "properties")
    )
    labels = []
    for value in sorted({*colours, *properties}):
        fields = {key: x for key, x in properties.get(value, {}).items() if key != _VALUE}
        name = next((str(fields[key]) for key in _NAMES if key in fields), None)
        rgba = colours.get(value, {}).get("rgba")
        fields.pop("name", None)
        labels.append(Label(value, name=name, colour=rgba and tuple(rgba), fields=fields))
    return LabelTable(tuple(labels), format=NGFF) if labels else None


def wrapped(attributes: dict[str, Any], version: str) -> dict[str, Any]:
    """As a group of this version holds them."""
    return attributes if version == "0.4" else {"ome": {"version": version} | attributes}


def label_attributes(
    levels: list[Level], name: str, table: LabelTable, version: str, *, in_image: bool
) -> dict[str, Any]:
    """Of an ``image-label`` whose levels have the paths 0, 1, 2."""
    unmoved = [{"type": "scale", "scale": [1.0] * len(levels[0].axes)}]
    datasets = [{"path": str(k), _MOVES: x.own or unmoved} for k, x in enumerate(levels)]
    scales: dict[str, Any] = {"name": name, "axes": levels[0].axes, "datasets": datasets}
    scales |= {_MOVES: levels[0].shared} if levels[0].shared else {}
    scales |= {"version": version} if version == "0.4" else {}
    properties = [
        (x.fields if table.format == NGFF else {}) | ({"name": x.name} if x.name else {})
        for x in table.labels
    ]
    described = {
        "version": version,
        "colors": [
            {_VALUE: x.value, "rgba": [*x.colour, 255][:4]} for x in table.labels if x.colour
        ],
        "properties": [
            {_VALUE: x.value} | own for x, own in zip(table.labels, properties, strict=True) if own
        ],
        "source": {"image": "../../"} if in_image else None,
    }
    described = {key: x for key, x in described.items() if x}
    return wrapped({"multiscales": [scales], "image-label": described}, version)
