"""Choose an image, paint labels or place points, and press Run."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import napari
import numpy as np
from magicgui.widgets import ComboBox, PushButton
from napari.layers import Image, Labels, Points
from qtpy.QtCore import QObject, Signal

from .. import GAC, Segmentation, segment, segment_instances, segment_scribbles
from .._io.maps import as_edge, as_speed
from .panel import Panel, read_image

_REGIONS, _OBJECTS = "regions", "separate objects"
_SHOW_EVERY = 5  # steps


class _Cancelled(Exception):
    pass


class _Relay(QObject):
    """Carries masks from the worker's thread to the viewer's."""

    moved = Signal(object)


def _along_maps(pixels: Any, start: Any, edge: Any, speed: Any, **options: Any) -> Segmentation:
    if start.size == 0:
        raise ValueError("There are no points; place one in each object.")
    model = GAC(0.5 if speed is None else as_speed(speed))
    edge = None if edge is None else as_edge(edge)
    return segment(pixels, model, init=start, edge=edge, **options)


class SegmentWidget(Panel):
    """Strokes give regions, or separate objects; points always give objects.

    With an edge map or a signed speed, either is the start of a geodesic contour.
    """

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(napari_viewer)
        self._cancelled, self._relay = threading.Event(), _Relay()
        self.image = self._chooser("image", Image)
        self.marks = self._chooser("strokes or points", Labels | Points)
        self.mode = ComboBox(label="strokes mark", choices=(_REGIONS, _OBJECTS))
        self.edge = self._chooser("edge map", Image, nullable=True)
        self.speed = self._chooser("signed speed", Image, nullable=True)
        self.cancel = PushButton(text="Cancel", enabled=False)
        self.extend([self.image, self.marks, self.mode, self.edge, self.speed])
        self.extend([self.run, self.cancel, self.status])
        self.run.clicked.connect(self._start)
        self.cancel.clicked.connect(lambda: self._cancelled.set())
        self._relay.moved.connect(self._show)

    def _task(self, image: Image, marks: Labels | Points) -> Callable[..., Segmentation]:
        """The call, on copies, since the user may paint on while it runs."""
        pixels, options = read_image(image)
        if isinstance(marks, Points):
            points = [image.world_to_data(marks.data_to_world(point)) for point in marks.data]
        start = np.array(points if isinstance(marks, Points) else marks.data)
        maps = [x if x is None else read_image(x)[0] for x in (self.edge.value, self.speed.value)]
        if any(x is not None for x in maps):
            return partial(_along_maps, pixels, start, *maps, **options)
        regions = isinstance(marks, Labels) and self.mode.value == _REGIONS
        return partial(
            segment_scribbles if regions else segment_instances, pixels, start, **options
        )

    def _start(self) -> None:
        if self.image.value is None or self.marks.value is None:
            self.status.value = "Open an image, and add a labels or points layer to mark it on."
            return
        task = self._task(self.image.value, self.marks.value)
        self._cancelled.clear()

        def watch(state: Segmentation) -> None:
            if self._cancelled.is_set():
                raise _Cancelled("Cancelled.")
            self._relay.moved.emit(state.mask)

        self.cancel.enabled = True
        self._launch(partial(task, callback=watch, callback_every=_SHOW_EVERY), self.image.value)

    def _show(self, mask: np.ndarray) -> None:
        if not self._cancelled.is_set():
            super()._show(mask)

    def _idle(self) -> None:
        self.cancel.enabled = False
        super()._idle()
