"""Choose an image, paint labels or place points, and press Run."""

import threading
from collections.abc import Callable
from functools import partial

import napari
import numpy as np
from magicgui.widgets import ComboBox, PushButton
from napari.layers import Image, Labels, Points
from qtpy.QtCore import QObject, Signal

from .. import Segmentation, segment_instances, segment_scribbles
from .panel import Panel, read_image

_REGIONS, _OBJECTS = "regions", "separate objects"
_SHOW_EVERY = 5  # steps


class _Cancelled(Exception):
    pass


class _Relay(QObject):
    """Carries masks from the worker's thread to the viewer's."""

    moved = Signal(object)


class SegmentWidget(Panel):
    """Strokes give regions, or separate objects; points always give objects."""

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(napari_viewer)
        self._cancelled, self._relay = threading.Event(), _Relay()
        self.image = self._chooser("image", Image)
        self.marks = self._chooser("strokes or points", Labels | Points)
        self.mode = ComboBox(label="strokes mark", choices=(_REGIONS, _OBJECTS))
        self.cancel = PushButton(text="Cancel", enabled=False)
        self.extend([self.image, self.marks, self.mode, self.run, self.cancel, self.status])
        self.run.clicked.connect(self._start)
        self.cancel.clicked.connect(lambda: self._cancelled.set())
        self._relay.moved.connect(self._show)

    def _task(self, image: Image, marks: Labels | Points) -> Callable[..., Segmentation]:
        """The call, on copies, since the user may paint on while it runs."""
        pixels, options = read_image(image)
        if isinstance(marks, Points):
            points = [image.world_to_data(marks.data_to_world(point)) for point in marks.data]
            return partial(segment_instances, pixels, np.array(points), **options)
        function = segment_scribbles if self.mode.value == _REGIONS else segment_instances
        return partial(function, pixels, np.array(marks.data), **options)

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
