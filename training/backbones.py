"""The segmentation networks of the recipes.

Each ends in a 1x1 convolution named ``classifier``, fed by a module named ``features`` whose
output has ``width`` channels. Logits come at the network's own resolution.
"""

import torch
from torch import Tensor, nn

from .fields import resize

CONV = {2: nn.Conv2d, 3: nn.Conv3d}
_NORM = {2: nn.BatchNorm2d, 3: nn.BatchNorm3d}


def _block(
    ndim: int, inputs: int, outputs: int, *, stride: int = 1, dilation: int = 1
) -> nn.Module:
    # An even kernel keeps a strided grid centred where linear upsampling expects it.
    kernel = 4 if stride == 2 else 3
    conv = CONV[ndim](inputs, outputs, kernel, stride, dilation, dilation, bias=False)
    return nn.Sequential(conv, _NORM[ndim](outputs), nn.ReLU(inplace=True))


class Backbone(nn.Module):
    """A feature extractor and a linear classifier."""

    def __init__(self, features: nn.Module, width: int, classes: int, ndim: int) -> None:
        super().__init__()
        self.features, self.width = features, width
        self.classifier = CONV[ndim](width, classes, 1)

    def forward(self, image: Tensor) -> Tensor:
        return self.classifier(self.features(image))


def _coarse(channels: int, ndim: int) -> tuple[nn.Module, int]:
    """Output stride 8 for images; 4 for volumes, which are far smaller along each axis."""
    widths = [16, 32, 48] if ndim == 2 else [16, 32]
    pairs = zip([channels, *widths], widths, strict=False)
    layers = [_block(ndim, inputs, outputs, stride=2) for inputs, outputs in pairs]
    width = widths[-1]
    layers += [_block(ndim, width, width, dilation=dilation) for dilation in (1, 2, 4)[: 5 - ndim]]
    return nn.Sequential(*layers), width


class UNet(nn.Module):
    """One level for each width."""

    def __init__(self, channels: int, ndim: int, widths: list[int]) -> None:
        super().__init__()
        self.down, self.up = nn.ModuleList(), nn.ModuleList()
        for level, (inputs, width) in enumerate(zip([channels, *widths], widths, strict=False)):
            first = _block(ndim, inputs, width, stride=2 if level else 1)
            self.down.append(nn.Sequential(first, _block(ndim, width, width)))
            if level:
                self.up.insert(0, _block(ndim, width + inputs, inputs))

    def forward(self, field: Tensor) -> Tensor:
        skips = []
        for block in self.down:
            field = block(field)
            skips.append(field)
        for block, skip in zip(self.up, reversed(skips[:-1]), strict=True):
            field = block(torch.cat([resize(field, skip), skip], 1))
        return field


def _unet(channels: int, ndim: int) -> tuple[nn.Module, int]:
    widths = [16, 32, 64] if ndim == 2 else [8, 16, 32]
    return UNet(channels, ndim, widths), widths[0]


def _deep(channels: int, ndim: int) -> tuple[nn.Module, int]:
    """A narrower U-Net with more levels, which sees a large object whole."""
    widths = [8, 16, 32, 48, 64] if ndim == 2 else [8, 16, 32, 48]
    return UNet(channels, ndim, widths), widths[0]


class _ResNet18(nn.Module):
    """The encoder's stages of stride 8, 16 and 32, merged at stride 8."""

    def __init__(self, channels: int, width: int, pretrained: bool) -> None:
        import timm

        super().__init__()
        self.encoder = timm.create_model(
            "resnet18.a1_in1k",
            pretrained=pretrained,
            in_chans=channels,
            features_only=True,
            out_indices=(2, 3, 4),
        )
        self.lateral = nn.ModuleList(nn.Conv2d(inputs, width, 1) for inputs in (128, 256, 512))
        self.merge = _block(2, width, width)

    def forward(self, image: Tensor) -> Tensor:
        stages = self.encoder(image)
        pairs = zip(self.lateral, stages, strict=True)
        return self.merge(sum(resize(conv(stage), stages[0]) for conv, stage in pairs))


def build_backbone(
    name: str, *, channels: int, classes: int, ndim: int, pretrained: bool = True
) -> Backbone:
    """Build ``"coarse"``, ``"unet"``, ``"deep"`` or ``"resnet18"``."""
    if name == "resnet18":
        if ndim != 2:
            raise ValueError("resnet18 takes 2D images; use backbone 'coarse' or 'unet' in 3D.")
        return Backbone(_ResNet18(channels, 64, pretrained), 64, classes, ndim)
    features, width = {"coarse": _coarse, "unet": _unet, "deep": _deep}[name](channels, ndim)
    return Backbone(features, width, classes, ndim)
