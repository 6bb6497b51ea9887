"""The model, from an image to logits."""

import copy
import os
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .. import _checks
from .._margins import labels_of
from .._refiner.grids import interpolated, places_of
from .._refiner.guide import standardized
from .._refiner.head import LevelSetHead, default_solver
from . import files
from .backbone import Backbone, as_photograph
from .constants import DEFAULT_BACKBONE, MODEL
from .tiles import Box, tiled


class FewShotSegmenter(nn.Module):
    """A frozen backbone, a linear probe on its patches, and a :class:`LevelSetHead`.

    :func:`fit` trains it from a few masks. Volumes go through the backbone by slices, and through
    the head whole. It needs the ``backbone`` extra.

    Args:
        backbone: A vision transformer on the Hugging Face hub, or a folder that holds one.

    Attributes:
        head: The :class:`LevelSetHead`, or None before :func:`fit`.
        values: The label of each class, as the masks had it.

    Raises:
        ImportError: If transformers is not installed.
        ValueError: If the backbone cannot be loaded, or is of another kind.
    """

    def __init__(self, backbone: str | os.PathLike[str] = DEFAULT_BACKBONE) -> None:
        super().__init__()
        name = os.path.abspath(backbone) if os.path.isdir(backbone) else os.fspath(backbone)
        self.backbone = Backbone(name)
        self.head: Any = None
        self.values: list[int] = []
        self._colours: Any = None  # how the masks' files showed the values
        self._named: dict[int, Any] = {}  # the name and the colour that they gave a value

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, backbone: str | os.PathLike[str] | None = None
    ) -> "FewShotSegmenter":
        """Read a file that :meth:`save` or ``rdlse fit`` wrote. No code in it is run.

        Args:
            path: The file.
            backbone: Where its backbone is now, if no longer under the name in the file.

        Returns:
            The model, on the CPU.

        Raises:
            ValueError: If the file holds no such model, or the backbone is another one.
        """
        stored = files.read(path)
        model = cls(backbone or stored["backbone"])
        files.check_backbone(path, stored, model.backbone)
        with torch.random.fork_rng(devices=[]):  # loading leaves the caller's random numbers alone
            model._build(**stored["settings"])
        model.probe.load_state_dict(stored["probe"])
        model.head.load_state_dict(stored["head"])
        model.values, model._colours = stored["values"], stored["colours"]
        model._named = stored.get("named", {})
        return model.eval()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all but the backbone, which the file names. It appears whole or not at all.

        Raises:
            ValueError: Before :func:`fit`.
        """
        self._check_fitted()
        parts = {name: getattr(self, name).state_dict() for name in ("probe", "head")}
        labels = {"values": self.values, "colours": self._colours, "named": self._named}
        files.write(path, self.backbone, {"settings": self._settings, **parts, **labels})

    def forward(self, image: Tensor, *, coarse: Tensor | None = None) -> Tensor:
        """Segment images of any size, in tiles where they are large.

        Args:
            image: ``(B, C, *S)``, in any units, at about the resolution that it was fitted on.
            coarse: The result of :meth:`coarse`, if you have it already.

        Returns:
            Logits ``(B, K, *S)``, with a channel for each of ``values``; or one for two values.

        Raises:
            ValueError: Before :func:`fit`, or if the channels or axes are not the model's.
        """
        image = self._checked(image)
        logits = self.coarse(image) if coarse is None else coarse
        pixels, head = standardized(image), copy.copy(self.head)
        head.standardize = False
        places = [
            torch.from_numpy(places_of(size, coarse, False)).float().to(image.device)
            for size, coarse in zip(image.shape[2:], logits.shape[2:], strict=True)
        ]

        def of_tile(box: Box) -> Tensor:
            own = [x[part] for x, part in zip(places, box, strict=True)]
            return head(interpolated(logits, own), pixels[:, :, *box])  # type: ignore[no-any-return]

        return tiled(of_tile, image.shape[2:], *MODEL.pixel_tiles[image.ndim - 4])

    @torch.no_grad()
    def predict(self, image: Tensor) -> Tensor:
        """As :meth:`forward`, with no gradient.

        Returns:
            Labels ``(B, *S)``, each one of ``values``.
        """
        classes = labels_of(self(image))[:, 0].long()
        return torch.tensor(self.values, device=classes.device)[classes]

    def coarse(self, image: Tensor) -> Tensor:
        """As :meth:`forward`, without the head.

        Returns:
            The probe's logits ``(B, K, *S')``.
        """
        image = self._checked(image)
        outputs = [self._patches(sample[None], self.probe) for sample in image]
        return torch.cat([self._logits(x, image.shape[2:]) for x in outputs])

    def _build(
        self, in_channels: int, classes: int, spacing: list[float], zoom: float, axis: int | None
    ) -> None:
        """``zoom`` scales what the backbone sees, and ``axis`` is that of a volume's slices."""
        layout = {"in_channels": in_channels, "classes": classes, "spacing": spacing}
        self._settings = layout | {"zoom": zoom, "axis": axis}
        self._zoom, self._axis, device = zoom, axis, next(self.parameters()).device
        layer = default_solver(spacing)
        self.probe = nn.Conv2d(self.backbone.width, classes * MODEL.cells**2, 1).to(device)
        self.head = LevelSetHead(in_channels, classes, ndim=len(spacing), layer=layer).to(device)

    def _slices(self, field: Tensor) -> Tensor:
        """``(1, C, *S)`` as ``(slices, C, H, W)``."""
        return field if self._axis is None else field[0].movedim(1 + self._axis, 0)

    def _patches(self, image: Tensor, readout: Any) -> Tensor:
        """``(slices, channels, h, w)``: what ``readout`` makes of the backbone's features."""
        slices = self._slices(as_photograph(image))
        return torch.cat([self.backbone(x[None], self._zoom, readout) for x in slices])

    def _logits(self, outputs: Tensor, shape: torch.Size) -> Tensor:
        """The probe's outputs as ``(1, K, *S')``, no finer than the image."""
        logits = F.pixel_shuffle(outputs, MODEL.cells)
        logits = logits if self._axis is None else logits.movedim(0, 1 + self._axis)[None]
        return F.interpolate(logits, list(map(min, logits.shape[2:], shape)), mode="area")

    def _check_fitted(self) -> None:
        if self.head is None:
            raise ValueError("This model has not been fitted; use the one that rd.fit returns.")

    def _checked(self, image: Tensor) -> Tensor:
        """In float32, with grey repeated for a model of colours, and the other way round."""
        self._check_fitted()
        _checks.batch("image", image)
        channels, ndim, device = self.head.in_channels, self.head.ndim, self.probe.weight.device
        if image.ndim - 2 != ndim or (
            image.shape[1] != channels and {image.shape[1], channels} != {1, 3}
        ):
            raise ValueError(
                f"The image has {image.shape[1]} channels and {image.ndim - 2} axes, and the model "
                f"was fitted on {channels} and {ndim}; fit one on images of this kind."
            )
        if image.device != device:
            raise ValueError(f"image is on {image.device}; move it to {device}, like the model.")
        image = image.float()
        return (
            image.mean(1, keepdim=True)
            if channels == 1
            else image.expand(-1, channels, *[-1] * ndim)
        )
