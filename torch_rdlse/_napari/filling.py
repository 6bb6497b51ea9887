"""Paint labels on some slices or frames, and press Run."""

from functools import partial

import napari
from magicgui.widgets import ComboBox, LineEdit, SpinBox
from napari.layers import Image, Labels

from .. import Segmentation, fill_slices
from .._io.placement import Placing
from .layers import Snapshot
from .panel import Panel, numbers_in

_AXES = [("find it", "any"), *((str(axis), axis) for axis in range(3))]


def _filled(
    labels: Snapshot, image: Snapshot | None, axis: int | str, empty: str, extend: int
) -> Segmentation:
    picture = (image or labels).load()
    laid = picture.pixels[0] if image is None else labels.on(picture, Placing(match="position"))
    return fill_slices(
        laid,
        None if image is None else picture.pixels,
        axis=axis if isinstance(axis, int) else None,
        slices=numbers_in("empty slices", empty, int) or None,
        extend=extend,
        spacing=picture.spacing,
        channel_axis=0,
    )


class FillWidget(Panel):
    """The painted layer stays as it is, so more slices can be drawn where the result is wrong."""

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(napari_viewer)
        self.mask = self._chooser("labels", Labels)
        self.image = self._chooser("image", Image, nullable=True)
        self.axis = ComboBox(label="axis", choices=_AXES)
        self.empty = LineEdit(label="empty slices", tooltip="where nothing is, such as 3, 58")
        self.beyond = SpinBox(label="slices beyond", value=0, min=0, max=10**5)
        self.extend([self.mask, self.image, self.axis, self.empty, self.beyond])
        self.extend([*self.declared.values(), self.run, self.status])
        self.image.value = next(filter(None, self.image.choices), None)
        self.run.clicked.connect(self._start)

    def _start(self) -> None:
        labels, image = self.mask.value, self.image.value
        if labels is None:
            self.status.value = "Add a labels layer, and paint on some of its slices."
            return
        layers = Snapshot.of(labels), None if image is None else Snapshot.of(image)
        options = self.axis.value, self.empty.value, self.beyond.value
        self._launch(
            partial(_filled, *layers, *options), labels if image is None else image, labels
        )
