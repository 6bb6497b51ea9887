"""The axes and transforms of OME-Zarr, from version 0.4."""

from typing import Any, NamedTuple

import numpy as np

from ..geometry import Geometry, conversion, unit_symbol

_KINDS = {"t": "time", "c": "channel", "z": "space", "y": "space", "x": "space"}
_MOVES = "coordinateTransformations"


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


def label_attributes(
    level: Level, name: str, colours: dict[int, tuple[int, ...]]
) -> dict[str, Any]:
    """Of an ``image-label`` whose one level has the path 0."""
    own = level.own or [{"type": "scale", "scale": [1.0] * len(level.axes)}]
    scales = {"name": name, "axes": level.axes, "datasets": [{"path": "0", _MOVES: own}]}
    if level.shared:
        scales[_MOVES] = level.shared
    shown = [{"label-value": k, "rgba": [*x, 255][:4]} for k, x in colours.items()]
    label = {"version": "0.5", "colors": shown} if shown else {"version": "0.5"}
    return {"ome": {"version": "0.5", "multiscales": [scales], "image-label": label}}
