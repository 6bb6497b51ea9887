"""A frozen vision transformer, and an image as it wants to see it."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .constants import MODEL
from .tiles import Box, tiled

_SAMPLES = 2**20  # pixels from which an image's range is read


def _load(name: str) -> Any:
    try:
        from transformers import AutoModel
    except ImportError as error:
        raise ImportError(
            'A backbone needs transformers: pip install "torch-rdlse[backbone]".'
        ) from error
    try:
        return AutoModel.from_pretrained(name, trust_remote_code=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"The backbone {name} cannot be loaded. Name a model on the Hugging Face hub, or a "
            f"folder that save_pretrained wrote. {str(error).splitlines()[0]}"
        ) from error


def as_photograph(image: Tensor) -> Tensor:
    """A ``(1, C, *S)`` image in any units as three channels from 0 to 1."""
    values = image.flatten(2)[..., :: image[0, 0].numel() // _SAMPLES + 1].float().cpu()
    values = values.flatten(1)[:, None] if image.shape[1] == 3 else values  # colours stay
    ends = values.where(values.isfinite(), torch.nan).nanquantile(
        torch.tensor([MODEL.tail, 1 - MODEL.tail]), dim=2
    )
    # An object can be smaller than the tails.
    ends = ends.where(ends[1] > ends[0], torch.stack(values.nan_to_num(0, 0, 0).aminmax(dim=2)))
    low, high = ends.to(image.device).view(2, 1, -1, *[1] * (image.ndim - 2))
    stretched = ((image - low) / (high - low)).nan_to_num().clamp(0, 1)
    groups = F.adaptive_avg_pool1d(torch.eye(image.shape[1], device=image.device), 3)
    return torch.einsum("bc...,cg->bg...", stretched, groups)


class Backbone(nn.Module):
    """Features of each patch, from an early, a middle and the last layer."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self.name, self.network = name, _load(name).float().eval().requires_grad_(False)
        config = self.network.config
        if not isinstance(getattr(config, "patch_size", None), int) or hasattr(config, "depths"):
            raise ValueError(f"{name} is no plain vision transformer; take one such as DINOv2.")
        self.patch: int = config.patch_size
        self.layers = [round(depth * config.num_hidden_layers) for depth in MODEL.depths]
        self.width: int = len(self.layers) * config.hidden_size

    def train(self, mode: bool = True) -> "Backbone":
        return super().train(False)

    def forward(
        self, photograph: Tensor, zoom: float, readout: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """What ``readout`` makes of a ``(1, 3, H, W)`` image's ``(1, width, h, w)`` features."""
        grid = [max(round(size * zoom / self.patch), 1) for size in photograph.shape[2:]]
        sides = [self.patch * count for count in grid]
        pixels = F.interpolate(photograph, sides, mode="bilinear", antialias=zoom < 1)
        mean, deviation = pixels.new_tensor([MODEL.mean, MODEL.deviation])[..., None, None]

        def of_tile(box: Box) -> Tensor:
            part = pixels[:, :, *(slice(self.patch * x.start, self.patch * x.stop) for x in box)]
            return readout(self._features((part - mean) / deviation))

        return tiled(of_tile, grid, *MODEL.patch_tile)

    def _features(self, pixels: Tensor) -> Tensor:
        rows, columns = (size // self.patch for size in pixels.shape[2:])
        output = self.network(pixels, output_hidden_states=True, interpolate_pos_encoding=True)
        # The class token and any registers come first.
        tokens = [output.hidden_states[k][:, -rows * columns :] for k in self.layers]
        tokens = [F.layer_norm(x, x.shape[2:]) for x in tokens]
        return torch.cat(tokens, 2).mT.unflatten(2, (rows, columns))
