"""What the widgets share: an image, a button, work on another thread, and a layer of results."""

import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import napari
import numpy as np
from magicgui.widgets import ComboBox, Container, Label, LineEdit, PushButton, Widget
from napari.layers import Labels, Layer
from napari.qt.threading import create_worker
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QSizePolicy

from .. import Segmentation, ShapePrior
from .._io.declarations import DECLARED, declaration
from .files import carry
from .layers import TRANSFORMS, cover


def _follow(result: Layer, source: Layer) -> None:
    """Keep a result on its source when that is moved or scaled, but not in memory."""
    held = weakref.ref(result)

    def move(_: object) -> None:
        if (layer := held()) is not None and layer.ndim == source.ndim:
            cover(layer, source)

    for key in TRANSFORMS:
        getattr(source.events, key).connect(move)


def _shaped(task: Callable[[], Segmentation], texts: dict[str, Any]) -> Segmentation:
    if not (options := declaration(texts)):
        return task()
    prior = ShapePrior(**options)  # a wrong one is refused before the work
    return prior.impose(task())


def numbers_in(field: str, text: str, kind: type) -> list[Any]:
    """What the user typed, with commas or spaces between."""
    try:
        return [kind(part) for part in text.replace(",", " ").split()]
    except ValueError:
        wanted = "whole numbers" if kind is int else "numbers"
        raise ValueError(
            f"The field '{field}' takes {wanted}, such as 10, 40; got {text!r}."
        ) from None


class Panel(Container):
    def __init__(self, viewer: napari.Viewer) -> None:
        super().__init__()
        self.viewer, self.worker = viewer, None
        self.result: Any = None
        self.run, self.status = PushButton(text="Run"), Label()
        self.declared = {name: LineEdit(label=name, tooltip=x) for name, x in DECLARED.items()}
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

    def _launch(self, task: Callable[[], Segmentation], source: Layer, labels: Layer) -> None:
        """The result will cover ``source``, with the colours and names of ``labels``."""
        self._source, self._labels = source, labels
        self.run.enabled, self.status.value = False, "Running..."
        texts = {name: field.value for name, field in self.declared.items()}
        self.worker = create_worker(
            partial(_shaped, task, texts),
            _connect={"returned": self._done, "errored": self._failed, "finished": self._idle},
        )

    def _show(self, mask: np.ndarray) -> None:
        source, last = self._source, self.result
        origin = {"source": source.unique_id, "labels": self._labels and self._labels.unique_id}
        if last in self.viewer.layers and origin.items() <= last.metadata.items():
            last.data = mask
            carry(last, source, self._labels)
            return cover(last, source)
        active = self.viewer.layers.selection.active
        self.result = Labels(mask, name=f"{source.name} result", metadata=origin)
        self.result.contour, self.result.editable = 2, False
        carry(self.result, source, self._labels)
        cover(self.result, source)
        _follow(self.result, source)
        self.viewer.add_layer(self.result)
        self.viewer.layers.selection.active = active  # the next stroke goes where the last did

    def _done(self, result: Segmentation) -> None:
        self._show(result.mask)
        self.status.value = f"Done after {result.steps} steps. {result.notice or ''}".strip()

    def _failed(self, error: Exception) -> None:
        self.status.value = str(error)

    def _idle(self) -> None:
        self.run.enabled, self.worker = True, None
