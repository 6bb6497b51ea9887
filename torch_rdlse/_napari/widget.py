"""Choose an image, paint labels or place points, and press Run."""

import dataclasses
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import napari
import numpy as np
from magicgui.widgets import ComboBox, FloatSpinBox, LineEdit, PushButton
from napari.layers import Image, Labels, Points
from qtpy.QtCore import QObject, Signal

from .. import GAC, Segmentation, Threshold, segment, segment_instances, segment_scribbles
from .._io.labels.coding import Coding
from .._io.maps import as_edge, as_speed
from .._io.picture import Picture
from .._io.placement import Placing
from .layers import Snapshot, in_pixels
from .panel import Panel, numbers_in

_REGIONS, _OBJECTS, _RANGE = "regions", "separate objects", "a range of intensities"
_SHOW_EVERY = 5  # steps


class _Cancelled(Exception):
    pass


class _Relay(QObject):
    """Carries masks from the worker's thread to the viewer's."""

    moved = Signal(object)


def _from_marks(image: Picture, marks: Any, regions: bool, **options: Any) -> Segmentation:
    solve: Any = segment_scribbles if regions else segment_instances
    return solve(image.pixels, marks, **options)


def _along_maps(image: Picture, start: Any, maps: list[Any], **options: Any) -> Segmentation:
    if start.size == 0:
        raise ValueError("There are no points; place one in each object.")
    how = Placing(labels=False, stretch="none")
    edge, speed = (x if x is None else x.on(image, how) for x in maps)
    model = GAC(0.5 if speed is None else as_speed(speed))
    edge = None if edge is None else as_edge(edge)
    return segment(image.pixels, model, init=start, edge=edge, **options)


def _within_range(
    image: Picture, start: Any, bounds: str, curvature: float, **options: Any
) -> Segmentation:
    if start.size == 0:
        raise ValueError("There are no points; place one in the object.")
    if len(ends := numbers_in("range", bounds, float) or [None, None]) != 2:
        raise ValueError(
            "Give the range as two numbers, or leave it empty to take it from the marks."
        )
    return segment(image.pixels, Threshold(ends[0], ends[1], curvature), init=start, **options)


def _solved(
    image: Snapshot,
    marks: Snapshot | np.ndarray,
    solve: Callable[..., Segmentation],
    callback: Callable[[Segmentation], None],
) -> Segmentation:
    """``marks`` are strokes, or points in the image's pixels."""
    picture, coding, start = image.load(), None, marks
    if isinstance(marks, Snapshot):
        strokes = marks.on(picture, Placing(unmarked=0, match="position"))
        coding = Coding.of(strokes)
        start = coding.encode(strokes)

    def named(state: Segmentation) -> Segmentation:
        if coding is None or state.mask.dtype == bool:
            return state
        return dataclasses.replace(state, mask=coding.decode(state.mask))

    options: dict[str, Any] = {"channel_axis": 0, "spacing": picture.spacing}
    options |= {"callback": lambda state: callback(named(state)), "callback_every": _SHOW_EVERY}
    return named(solve(picture, start, **options))


class SegmentWidget(Panel):
    """Strokes give regions, or separate objects; points give objects.

    Either may instead start a contour: within a range of intensities, or along an edge map or a
    signed speed.
    """

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(napari_viewer)
        self._cancelled, self._relay = threading.Event(), _Relay()
        self.image = self._chooser("image", Image)
        self.marks = self._chooser("strokes or points", Labels | Points)
        self.mode = ComboBox(label="they mark", choices=(_REGIONS, _OBJECTS, _RANGE))
        self.bounds = LineEdit(
            label="range", tooltip="such as 40, 120; or empty, for that of the marks"
        )
        self.curvature = FloatSpinBox(
            label="curvature", value=Threshold.curvature, max=10, step=0.1
        )
        self.edge = self._chooser("edge map", Image, nullable=True)
        self.speed = self._chooser("signed speed", Image, nullable=True)
        self.cancel = PushButton(text="Cancel", enabled=False)
        self.extend([self.image, self.marks, self.mode, self.bounds, self.curvature])
        self.extend([self.edge, self.speed])
        self.extend([*self.declared.values(), self.run, self.cancel, self.status])
        self.mode.changed.connect(self._show_fields)
        self._show_fields(self.mode.value)
        self.run.clicked.connect(self._start)
        self.cancel.clicked.connect(lambda: self._cancelled.set())
        self._relay.moved.connect(self._show)

    def _show_fields(self, mode: str) -> None:
        self.bounds.visible = self.curvature.visible = mode == _RANGE
        self.edge.enabled = self.speed.enabled = mode != _RANGE

    def _task(self, image: Image, marks: Labels | Points) -> Callable[..., Segmentation]:
        maps = [x if x is None else Snapshot.of(x) for x in (self.edge.value, self.speed.value)]
        are_points, mode = isinstance(marks, Points), self.mode.value
        if mode == _RANGE:
            solve = partial(_within_range, bounds=self.bounds.value, curvature=self.curvature.value)
        elif any(x is not None for x in maps):
            solve = partial(_along_maps, maps=maps)
        else:
            solve = partial(_from_marks, regions=mode == _REGIONS and not are_points)
        start = in_pixels(marks, image) if are_points else Snapshot.of(marks)
        return partial(_solved, Snapshot.of(image), start, solve)

    def _start(self) -> None:
        if self.image.value is None or self.marks.value is None:
            self.status.value = "Open an image, and add a labels or points layer to mark it on."
            return
        if self.marks.value.ndim != self.image.value.ndim:
            self.status.value = "The marks and the image differ in their number of axes."
            return
        task = self._task(self.image.value, self.marks.value)
        self._cancelled.clear()

        def watch(state: Segmentation) -> None:
            if self._cancelled.is_set():
                raise _Cancelled("Cancelled.")
            self._relay.moved.emit(state.mask)

        self.cancel.enabled = True
        self._launch(partial(task, watch), self.image.value, self.marks.value)

    def _show(self, mask: np.ndarray) -> None:
        if not self._cancelled.is_set():
            super()._show(mask)

    def _idle(self) -> None:
        self.cancel.enabled = False
        super()._idle()
