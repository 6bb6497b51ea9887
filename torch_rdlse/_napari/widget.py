"""Choose an image, paint labels or place points, and press Run."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import napari
import numpy as np
from magicgui.widgets import ComboBox, Container, Label, PushButton
from napari.layers import Image, Labels, Points
from napari.qt.threading import create_worker
from qtpy.QtCore import QObject, Qt, Signal
from qtpy.QtWidgets import QSizePolicy

from .. import Segmentation, segment_instances, segment_scribbles

_REGIONS, _OBJECTS = "regions", "separate objects"
_SHOW_EVERY = 5  # steps


class _Cancelled(Exception):
    pass


class _Relay(QObject):
    """Carries masks from the worker's thread to the viewer's."""

    moved = Signal(object)


class SegmentWidget(Container):
    """Strokes give regions, or separate objects; points always give objects."""

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        self.viewer, self.worker = napari_viewer, None
        self.result: Any = None
        self._cancelled, self._relay = threading.Event(), _Relay()
        self.image = ComboBox(label="image", choices=lambda _: self._layers(Image))
        self.marks = ComboBox(
            label="strokes or points", choices=lambda _: self._layers(Labels | Points)
        )
        self.mode = ComboBox(label="strokes mark", choices=(_REGIONS, _OBJECTS))
        self.run, self.cancel = PushButton(text="Run"), PushButton(text="Cancel", enabled=False)
        self.status = Label()
        self.status.native.setWordWrap(True)
        self.status.native.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Minimum)
        self.status.native.setTextFormat(Qt.TextFormat.PlainText)
        super().__init__(
            widgets=[self.image, self.marks, self.mode, self.run, self.cancel, self.status]
        )
        self.run.clicked.connect(self._start)
        self.cancel.clicked.connect(lambda: self._cancelled.set())
        self._relay.moved.connect(self._show)
        for event in (napari_viewer.layers.events.inserted, napari_viewer.layers.events.removed):
            event.connect(self.reset_choices)

    def _layers(self, kind: Any) -> list[tuple[str, Any]]:
        layers = (x for x in self.viewer.layers if isinstance(x, kind) and x is not self.result)
        return [(layer.name, layer) for layer in layers]

    def _task(self, image: Image, marks: Labels | Points) -> Callable[..., Segmentation]:
        """The call, on copies, since the user may paint on while it runs."""
        pixels = np.asarray(image.data[0] if image.multiscale else image.data)
        options = {"channel_axis": -1 if image.rgb else "none", "spacing": np.abs(image.scale)}
        pixels = pixels[..., :3] if image.rgb else pixels
        if isinstance(marks, Points):
            points = [image.world_to_data(marks.data_to_world(point)) for point in marks.data]
            return partial(segment_instances, pixels, np.array(points), **options)
        function = segment_scribbles if self.mode.value == _REGIONS else segment_instances
        return partial(function, pixels, np.array(marks.data), **options)

    def _start(self) -> None:
        if self.image.value is None or self.marks.value is None:
            self.status.value = "Open an image, and add a labels or points layer to mark it on."
            return
        self._source, task = self.image.value, self._task(self.image.value, self.marks.value)
        self._cancelled.clear()

        def watch(state: Segmentation) -> None:
            if self._cancelled.is_set():
                raise _Cancelled
            self._relay.moved.emit(state.mask)

        self.run.enabled, self.cancel.enabled, self.status.value = False, True, "Running..."
        self.worker = create_worker(
            task,
            callback=watch,
            callback_every=_SHOW_EVERY,
            _connect={"returned": self._done, "errored": self._failed, "finished": self._idle},
        )

    def _show(self, mask: np.ndarray) -> None:
        if self._cancelled.is_set():
            return
        source, last = self._source, self.result
        if last in self.viewer.layers and last.metadata.get("source") == source.unique_id:
            last.data = mask
            return
        active = self.viewer.layers.selection.active
        place = {key: getattr(source, key) for key in ("scale", "translate", "rotate", "affine")}
        self.result = Labels(
            mask, name=f"{source.name} result", metadata={"source": source.unique_id}, **place
        )
        self.result.contour, self.result.editable = 2, False
        self.viewer.add_layer(self.result)
        self.viewer.layers.selection.active = (
            active  # so that the next stroke goes where the last did
        )

    def _done(self, result: Segmentation) -> None:
        self._show(result.mask)
        self.status.value = f"Done after {result.steps} steps."

    def _failed(self, error: Exception) -> None:
        self.status.value = "Cancelled." if isinstance(error, _Cancelled) else str(error)

    def _idle(self) -> None:
        self.run.enabled, self.cancel.enabled, self.worker = True, False, None
