"""Choose a labels layer and press Run: with an image it is refined, and with none smoothed."""

from functools import partial

import napari
import numpy as np
from magicgui.widgets import SpinBox
from napari.layers import Image, Labels

from .. import refine_mask
from .panel import Panel, read_image


def _read_labels(layer: Labels) -> np.ndarray:
    """A copy, since the user may paint on."""
    return np.array(layer.data[0] if layer.multiscale else layer.data)


class RefineWidget(Panel):
    """The labels cover what the image covers, on its grid or on a coarser one."""

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(napari_viewer)
        self.mask, self.image = self._chooser("labels", Labels), self._chooser("image", Image)
        self.extend([self.mask, self.image, self.run, self.status])
        self.run.clicked.connect(self._start)

    def _start(self) -> None:
        if self.mask.value is None or self.image.value is None:
            self.status.value = "Open an image and its labels."
            return
        pixels, options = read_image(self.image.value)
        task = partial(refine_mask, _read_labels(self.mask.value), pixels, **options)
        self._launch(task, self.image.value)


class SmoothWidget(Panel):
    """``finer`` divides the largest side of a pixel, and the others as far as they are longer."""

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(napari_viewer)
        self.mask = self._chooser("labels", Labels)
        self.finer = SpinBox(label="times finer", value=1, min=1, max=16)
        self.extend([self.mask, self.finer, self.run, self.status])
        self.run.clicked.connect(self._start)

    def _start(self) -> None:
        if self.mask.value is None:
            self.status.value = "Open a labels layer."
            return
        labels, own = _read_labels(self.mask.value), np.abs(self.mask.value.scale)
        spacing = np.minimum(own, own.max() / self.finer.value)
        shape = np.round(labels.shape * own / spacing).astype(int)
        self._launch(partial(refine_mask, labels, shape=shape, spacing=spacing), self.mask.value)
