"""Plots of level sets. They need the ``viz`` extra.

Arrays may be NumPy or torch, with any leading axes of length 1, such as ``(1, 1, H, W)``. Each
plot raises ``ValueError`` if an array has other axes than those, and ``ImportError`` without
matplotlib. ``ax`` is the axes to draw in; the default is a new figure.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from . import _checks
from ._arrays import to_numpy
from ._io import render
from ._io.picture import require
from ._shapes.outlines import surface

__all__ = [
    "animate",
    "overlay",
    "plot_contours",
    "plot_phi",
    "plot_profile",
    "plot_slices",
    "plot_surface",
]

_RED = "#ff3c28"


def _pyplot() -> Any:
    return require("matplotlib.pyplot", "viz")


def _array(name: str, values: Any, *dimensions: int) -> np.ndarray:
    array = to_numpy(values).astype(np.float32)
    while array.ndim > min(dimensions) and len(array) == 1:
        array = array[0]
    if array.ndim not in dimensions:
        raise ValueError(
            f"{name} must have {dimensions[0]} axes; got {array.shape}. Pick a sample."
        )
    return array


def _axes(ax: Any, projection: str | None = None) -> Any:
    return ax or _pyplot().figure().add_subplot(projection=projection)


def _outline(ax: Any, phi: Any, color: str) -> list[Any]:
    level = _array("phi", phi, 2)
    if level.min() >= 0:  # a mask
        level = (level > 0) - 0.5
    return (
        [ax.contour(level, [0], colors=color, linewidths=1.2)]
        if level.max() > 0 > level.min()
        else []
    )


def overlay(image: Any, labels: Any) -> np.ndarray:
    """An image with each label's outline; for a volume, its middle slice. It needs no matplotlib.

    Args:
        image: ``(C, *S)``.
        labels: ``(*S)``, Boolean or integers.

    Returns:
        ``(H, W, 3)`` of 8-bit RGB.
    """
    image, labels = to_numpy(image), to_numpy(labels)
    return render.overlay(render.middle(image, labels.ndim), render.middle(labels, labels.ndim))


def plot_contours(
    image: Any, phi: Any, *, start: Any = None, color: str = _RED, ax: Any = None
) -> Any:
    """Draw the zero level of φ, or a mask's outline, over an image.

    Args:
        image: ``(H, W)``, or RGB with its channels first or last.
        phi: ``(H, W)``.
        start: Another φ or mask, drawn in cyan.
        color: Of the zero level.

    Returns:
        The axes.
    """
    ax, picture = _axes(ax), _array("image", image, 2, 3)
    if picture.ndim == 3:
        picture = picture if picture.shape[-1] == 3 else np.moveaxis(picture, 0, -1)
        picture = (picture - picture.min()) / (np.ptp(picture) or 1)
    ax.imshow(picture, cmap="gray")
    if start is not None:
        _outline(ax, start, "#00c8ff")
    _outline(ax, phi, color)
    ax.set(xticks=[], yticks=[])
    return ax


def plot_phi(phi: Any, *, ax: Any = None) -> Any:
    """Draw a φ as a surface.

    Args:
        phi: ``(H, W)``.
        ax: It must have ``projection="3d"``.

    Returns:
        The axes.
    """
    ax, level = _axes(ax, "3d"), _array("phi", phi, 2)
    rows, columns = np.indices(level.shape)
    limit = np.abs(level).max()
    ax.plot_surface(columns, rows, level, cmap="coolwarm", vmin=-limit, vmax=limit)
    return ax


def plot_profile(states: Sequence[Any], *, ax: Any = None) -> Any:
    """Draw the middle row of each φ in a sequence, the last in red.

    Args:
        states: Each is ``(H, W)`` or ``(D, H, W)``.

    Returns:
        The axes.
    """
    ax = _axes(ax)
    for index, state in enumerate(states, 1):
        level = _array("Each state", state, 2, 3)
        row = level[tuple(size // 2 for size in level.shape[:-1])]
        ax.plot(row, color=_RED if index == len(states) else "0.7", linewidth=1)
    ax.axhline(0, color="black", linewidth=0.5)
    return ax


def plot_slices(volume: Any, phi: Any, *, spacing: _checks.Spacing = None) -> Any:
    """Draw the three middle slices of a volume with the zero level.

    Args:
        volume: ``(D, H, W)``, like ``phi``.
        spacing: The voxel size along each axis, which sets the aspect ratios.

    Returns:
        The figure.
    """
    volume, level = _array("volume", volume, 3), _array("phi", phi, 3)
    steps = _checks.spacing(spacing, 3)
    figure, axes = _pyplot().subplots(1, 3, figsize=(8, 3), layout="constrained")
    for axis, ax in enumerate(axes):
        index = volume.shape[axis] // 2
        plot_contours(volume.take(index, axis), level.take(index, axis), ax=ax)
        down, across = np.delete(steps, axis)
        ax.set(aspect=down / across, title=f"axis {axis}, slice {index}")
    return figure


def plot_surface(phi: Any, *, spacing: _checks.Spacing = None, ax: Any = None) -> Any:
    """Draw the zero level of a volume's φ.

    Args:
        phi: ``(D, H, W)``.
        spacing: The voxel size along each axis.
        ax: It must have ``projection="3d"``.

    Returns:
        The axes.
    """
    ax, level = _axes(ax, "3d"), _array("phi", phi, 3)
    vertices, faces = surface(level, spacing=spacing)
    if len(faces):
        ax.plot_trisurf(*vertices.T[::-1], triangles=faces, color=_RED, antialiased=False)
    z, y, x = np.multiply(level.shape, _checks.spacing(spacing, 3))
    ax.set(xlim=(0, x), ylim=(0, y), zlim=(0, z), box_aspect=(x, y, z))
    return ax


def animate(image: Any, states: Sequence[Any], *, interval: int = 80) -> Any:
    """Animate an evolution over its image.

    Args:
        image: As for :func:`plot_contours`.
        states: Each is an ``(H, W)`` φ or mask.
        interval: Milliseconds between two frames.

    Returns:
        A matplotlib animation. Keep it with ``.save("evolution.gif")``, or show it in a notebook
        with ``.to_jshtml()``.
    """
    ax = plot_contours(image, np.zeros_like(_array("Each state", states[0], 2)))
    frames = [_outline(ax, state, _RED) for state in states]
    _pyplot().close(ax.figure)
    return require("matplotlib.animation", "viz").ArtistAnimation(
        ax.figure, frames, interval=interval
    )
