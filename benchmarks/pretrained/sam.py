"""SAM 2.1 tiny, as a network that is prompted with a box, and as a refiner of another's logits."""

import functools
import hashlib
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from training.fields import resize

from ..support.common import cached

_SIDE = 1024  # of its input; it reads and writes masks at a quarter of that


@functools.cache
def _model() -> Any:
    from transformers import Sam2Model

    return Sam2Model.from_pretrained("facebook/sam2.1-hiera-tiny").eval()


def _embedding(image: Tensor, store: Path | None) -> list[Tensor]:
    def encode() -> list[Tensor]:
        pixels = F.interpolate(image / 255, (_SIDE, _SIDE), mode="bilinear", antialias=True)
        mean, deviation = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])
        pixels = (pixels - mean[:, None, None]) / deviation[:, None, None]
        return list(_model().get_image_embeddings(pixels))

    if store is None:
        return encode()
    return cached(store / f"{hashlib.sha256(image.numpy().tobytes()).hexdigest()[:16]}.pt", encode)


def _box(mask: Tensor) -> Tensor:
    places = mask.nonzero().flip(1)
    corners = torch.stack([places.amin(0), places.amax(0) + 1])
    return (corners * _SIDE / torch.tensor(mask.shape).flip(0)).view(1, 1, 4)


@torch.no_grad()
def prompted(image: Tensor, mask: Tensor, store: Path | None = None, **prompts: Tensor) -> Tensor:
    """Full-size logits for the box of an ``(H, W)`` mask. ``store`` keeps images' embeddings."""
    found = _model()(
        image_embeddings=_embedding(image, store),
        input_boxes=_box(mask),
        multimask_output=False,
        **prompts,
    )
    return resize(found.pred_masks[:, 0], image)


def sam_refiner(
    logits: Tensor, image: Tensor, gain: float, passes: int, store: Path | None = None
) -> Tensor:
    """Prompted with the logits times ``gain`` and their box, and then with its own result."""
    prompt = gain * logits
    for _ in range(passes if (logits > 0).any() else 0):
        small = F.interpolate(prompt, (_SIDE // 4,) * 2, mode="bilinear", antialias=True)
        prompt = prompted(image, logits[0, 0] > 0, store, input_masks=small)
    return prompt
