"""A layer's data and its place in the world, as a file's reader would give them."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from napari.layers import Labels, Layer, Points

from .._io.companions import laid_on
from .._io.geometry import Geometry, conversion, picture_fields, unit_symbol
from .._io.matching import ADVICE
from .._io.picture import Picture, ReadOptions, check_size
from .._io.placement import Placing

TRANSFORMS = ("scale", "translate", "rotate", "shear", "affine", "units")


def geometry_of(layer: Layer) -> Geometry:
    """Where it is seen, in the unit of its last axis."""
    origin = np.array(layer.data_to_world(np.zeros(layer.ndim)))
    steps = np.array([layer.data_to_world(step) for step in np.eye(layer.ndim)]) - origin
    units = [unit_symbol(f"{unit:D}") for unit in layer.units]
    factors = np.array([[conversion(unit, units[-1])] for unit in units])
    affine = np.eye(layer.ndim + 1)
    affine[:-1] = (factors * np.column_stack([steps.T, origin]))[::-1]  # as (x, y, z)
    return Geometry(affine, units[-1])


def in_pixels(points: Points, image: Layer) -> np.ndarray:
    """``(N, axes)`` places among the pixels of an image."""
    own, other = geometry_of(points), geometry_of(image)
    world = own.affine @ np.column_stack([points.data, np.ones(len(points.data))]).T
    world[:-1] *= conversion(own.unit, other.unit)
    return np.linalg.solve(other.affine, world)[:-1].T


class Snapshot(NamedTuple):
    """What the viewer's thread takes of a layer. A lazy array is loaded on another."""

    name: str
    data: Any
    rgb: bool
    geometry: Geometry

    @staticmethod
    def of(layer: Layer) -> "Snapshot":
        data = layer.data[0] if layer.multiscale else layer.data
        if isinstance(layer, Labels) and isinstance(data, np.ndarray):
            data = data.copy()  # the user may paint on
        return Snapshot(layer.name, data, getattr(layer, "rgb", False), geometry_of(layer))

    def load(self) -> Picture:
        shape = tuple(self.data.shape[: len(self.data.shape) - self.rgb])
        if len(shape) not in (2, 3):
            raise ValueError(f"{self.name} has {len(shape)} axes; take one image or volume of it.")
        check_size(shape, 3 if self.rgb else 1, ReadOptions(max_voxels=2**62))
        pixels = np.asarray(self.data)
        pixels = np.moveaxis(pixels[..., :3], -1, 0) if self.rgb else pixels[None]
        return Picture(pixels, **picture_fields(self.geometry, len(shape)))

    def on(self, image: Picture, how: Placing) -> np.ndarray:
        """Its first channel, laid on an image."""
        found = self.load()
        if None in (found.unit, image.unit):  # the viewer then shows the numbers as they are
            found, image = (dataclasses.replace(x, unit="units") for x in (found, image))
        try:
            return laid_on(found, image, how).pixels[0]
        except ValueError as error:
            raise ValueError(f"{self.name}: {str(error).removesuffix(ADVICE)}") from error


def cover(result: Layer, source: Layer) -> None:
    """Give a layer the place of another, on the same grid or on a finer one."""
    for key in TRANSFORMS:
        setattr(result, key, getattr(source, key))
    ratios = np.divide(source.data.shape[: result.ndim], result.data.shape)
    result.scale = source.scale * ratios
    result.translate = source.affine.inverse(source.data_to_world((ratios - 1) / 2))
