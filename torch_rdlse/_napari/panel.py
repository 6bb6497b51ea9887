"""What the widgets share: an image, a button, work on another thread, and a layer of results."""

from collections.abc import Callable
from typing import Any

import napari
import numpy as np
from magicgui.widgets import ComboBox, Container, Label, PushButton, Widget
from napari.layers import Image, Labels, Layer
from napari.qt.threading import create_worker
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QSizePolicy

from .. import Segmentation


def read_image(image: Image) -> tuple[np.ndarray, dict[str, Any]]:
    """A layer's pixels, and the options that describe them."""
    pixels = np.asarray(image.data[0] if image.multiscale else image.data)
    options = {"channel_axis": -1 if image.rgb else "none", "spacing": np.abs(image.scale)}
    return pixels[..., :3] if image.rgb else pixels, options


class Panel(Container):
    def __init__(self, viewer: napari.Viewer) -> None:
        super().__init__()
        self.viewer, self.worker = viewer, None
        self.result: Any = None
        self.run, self.status = PushButton(text="Run"), Label()
        self.status.native.setWordWrap(True)
        self.status.native.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Minimum)
        self.status.native.setTextFormat(Qt.TextFormat.PlainText)
        for event in (viewer.layers.events.inserted, viewer.layers.events.removed):
            event.connect(self.reset_choices)

    def _chooser(self, label: str, kind: Any, **options: Any) -> Widget:
        def layers(_: object) -> list[tuple[str, Any]]:
            found = (x for x in self.viewer.layers if isinstance(x, kind) and x is not self.result)
            return [(layer.name, layer) for layer in found]

        return ComboBox(label=label, choices=layers, **options)

    def _launch(self, task: Callable[[], Segmentation], source: Layer) -> None:
        """The result will cover what ``source`` covers."""
        self._source, self.run.enabled, self.status.value = source, False, "Running..."
        self.worker = create_worker(
            task, _connect={"returned": self._done, "errored": self._failed, "finished": self._idle}
        )

    def _show(self, mask: np.ndarray) -> None:
        source, last = self._source, self.result
        if last in self.viewer.layers and last.metadata.get("source") == source.unique_id:
            last.data = mask
        else:
            active = self.viewer.layers.selection.active
            place = {key: getattr(source, key) for key in ("scale", "rotate", "affine")}
            self.result = Labels(
                mask, name=f"{source.name} result", metadata={"source": source.unique_id}, **place
            )
            self.result.contour, self.result.editable = 2, False
            self.viewer.add_layer(self.result)
            self.viewer.layers.selection.active = active  # the next stroke goes where the last did
        ratios = np.divide(source.data.shape[: mask.ndim], mask.shape)
        corner = source.rotate @ (source.scale * (ratios - 1) / 2)
        self.result.scale, self.result.translate = source.scale * ratios, source.translate + corner

    def _done(self, result: Segmentation) -> None:
        self._show(result.mask)
        self.status.value = f"Done after {result.steps} steps."

    def _failed(self, error: Exception) -> None:
        self.status.value = str(error)

    def _idle(self) -> None:
        self.run.enabled, self.worker = True, None
