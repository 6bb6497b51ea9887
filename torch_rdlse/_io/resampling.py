"""A picture on a finer grid over the same place."""

import dataclasses

import numpy as np

from .._labels import enlarged
from .formats import nifti, tags
from .picture import Picture


def on_finer_grid(picture: Picture, shape: tuple[int, ...]) -> Picture:
    """Each pixel takes the nearest value, and the geometry follows."""
    ratios, spacing = np.divide(picture.shape, shape), picture.spacing or (1.0,) * len(shape)
    shift = np.append((ratios[::-1] - 1) / 2, 0)[:3]  # of the first centre, in pixels as (x, y, z)
    origin = picture.origin
    if origin is not None and picture.direction is not None:
        steps = (shift * np.append(spacing[::-1], 0)[:3])[: len(origin)]
        origin = tuple((origin + np.reshape(picture.direction, (len(origin), -1)) @ steps).tolist())
    return dataclasses.replace(
        picture,
        pixels=enlarged(picture.pixels, (*picture.pixels.shape[: -len(shape)], *shape)),
        spacing=picture.spacing and tuple(np.multiply(spacing, ratios).tolist()),
        origin=origin,
        source=picture.source if shape == picture.shape else None,
        tags=picture.tags and tags.resampled(picture.tags, ratios[:-3:-1]),
        header=None if picture.header is None else nifti.shifted(picture.header, shift),
    )
