"""The calls, in groups that share their kernels."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import (
    GAC,
    RDLSE,
    ChanVese,
    EdgeBased,
    Motion,
    Refine,
    ShapePrior,
    Threshold,
    disk,
    refine_mask,
    segment,
)

Run = Callable[[], list[Tensor]]
_SHAPES = {2: (131, 149), 3: (23, 30, 37)}  # they fill no block or vector


class Setting(NamedTuple):
    backend: str
    device: torch.device


class Trial(NamedTuple):
    name: str
    prepare: Callable[[Setting], Run]


def _scene(ndim: int, classes: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Coarse logits, and a noisy image of a ball that lies a little off them."""
    generator, shape = torch.Generator().manual_seed(0), _SHAPES[ndim]
    ball = disk(shape, [0.47 * size for size in shape], min(shape) / 3).cpu()[None, None]
    image = ball.tanh() + 0.2 * torch.randn(ball.shape, generator=generator, device="cpu")
    coarse = F.interpolate(ball.roll(2, -1), [size // 4 for size in shape], mode="area")
    noise = torch.randn(1, classes, *coarse.shape[2:], generator=generator, device="cpu")
    signs = torch.linspace(1, -1, classes, device="cpu").view(-1, *[1] * ndim)
    return (signs * coarse + 0.3 * noise).to(device), image.to(device)


def _pass(
    layer: torch.nn.Module, inputs: tuple[Tensor, Tensor], backward: bool, **maps: Any
) -> Run:
    layer = layer.to(inputs[0].device)

    @torch.set_grad_enabled(backward)
    def run() -> list[Tensor]:
        first = inputs[0].detach().requires_grad_(backward)
        result = layer(first, inputs[1], **maps)
        grads = torch.autograd.grad(result, first, result.cos()) if backward else ()
        return [result.detach(), *grads]

    return run


def _evolution(model: Any, ndim: int, setting: Setting) -> Run:
    image = _scene(ndim, 1, setting.device)[1]
    layer = RDLSE(model, 10, backend=setting.backend)
    return _pass(layer, (image.roll(3, -1), image), backward=True)


def _refiner(build: Any, ndim: int, classes: int, backward: bool, setting: Setting) -> Run:
    """Several classes come with colours and a region, and in 3D with thick slices."""
    logits, image = _scene(ndim, classes, setting.device)
    if classes == 1:
        return _pass(build(backend=setting.backend), (logits, image), backward)
    layer = build(backend=setting.backend, spacing=(2.5, 1.0, 1.0)[-ndim:])
    return _pass(layer, (logits, _in_colour(image)), backward, roi=image > -1.5)


def _in_colour(image: Tensor) -> Tensor:
    return torch.cat([image, image.roll(1, -1), image.roll(1, -2)], 1)


def _mask(ndim: int, guided: bool, setting: Setting) -> Run:
    """One mask in square blocks, and labels in oblong ones."""
    logits, image = _scene(ndim, 3, setting.device)
    call = partial(refine_mask, backend=setting.backend)
    square = image[0, 0][tuple(slice(4 * size) for size in logits.shape[2:])]
    pairs = (logits[0, 0] > 0, square), (logits[0].argmax(0), image[0, 0])
    return lambda: [(call(x, y) if guided else call(x, shape=y.shape)).mask for x, y in pairs]


def _solver(model: Any, ndim: int, setting: Setting, **options: Any) -> Run:
    image = _scene(ndim, 1, setting.device)[1][0, 0]
    options |= {"backend": setting.backend, "max_steps": 50}
    if model is not None:
        options["init"] = [[size // 2 for size in image.shape]]
    return lambda: [segment(image, model, **options).mask]


def _prior(ndim: int, setting: Setting) -> Run:
    """Its kernels have no other backend."""
    logits, image = _scene(ndim, 3, setting.device)
    layers = ShapePrior(parts=1, holes=0, smallest=3), ShapePrior(encloses={1: 2})
    return lambda: [layers[0](image + 0.7), layers[0](logits), layers[1](logits)]


def _both(name: str, prepare: Callable[..., Run]) -> list[Trial]:
    """In 2D and in 3D."""
    return [Trial(f"{name}, {ndim}D", partial(prepare, ndim)) for ndim in _SHAPES]


def _refiners(name: str, build: Any, backward: bool) -> list[Trial]:
    suffix = ", with gradients" * backward
    return [
        Trial(f"{name}, {ndim}D, {what}{suffix}", partial(_refiner, build, ndim, count, backward))
        for ndim in _SHAPES
        for what, count in (("one mask", 1), ("3 classes", 3))
    ]


def _masks(name: str, guided: bool) -> list[Trial]:
    return _both(name, lambda ndim, setting: _mask(ndim, guided, setting))


_MODELS = {
    "Motion": Motion(0.5, 0.5),
    "EdgeBased": EdgeBased(),
    "GAC": GAC(balloon=0.3),
    "ChanVese": ChanVese(),
    "ChanVese(window)": ChanVese(window=9),
    "Threshold": Threshold(0.0, 2.0),
}
GROUPS: dict[str, list[Trial]] = {
    "layers": [
        Trial(f"RDLSE, {name}, {ndim}D, with gradients", partial(_evolution, model, ndim))
        for name, model in _MODELS.items()
        for ndim in _SHAPES
    ],
    "solvers": [
        *_both("segment", partial(_solver, None)),
        *_both("segment, GAC", partial(_solver, GAC(balloon=1.0))),
        *_both("segment, keep_topology", partial(_solver, Threshold(), keep_topology=True)),
    ],
    "refine": [*_refiners("Refine", Refine, False), *_refiners("Refine", Refine, True)[::2]],
    "masks": _masks("refine_mask", False),
    "pretrained": [
        *_refiners("pretrained", Refine.pretrained, False),
        *_masks("refine_mask with an image", True),
    ],
    "training": _refiners("pretrained", Refine.pretrained, True),
    "shapes": _both("ShapePrior", _prior),
}
