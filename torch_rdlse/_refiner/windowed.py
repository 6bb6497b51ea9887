"""The untrained refiner: RD-LSE under a Chan-Vese force with windowed means."""

import math

import torch
from torch import Tensor

from .. import _checks
from .._equation import stencils
from .._equation.competition import Leaders
from .._equation.defaults import window_radii
from .._equation.models import Weight
from .._equation.terms import Scheme, Terms, diffusion_limit
from .._evidence.means import WindowedMeans, cell_sides, membership
from .._evolution.loop import evolve
from .call import Call, Footprint

# Chosen on the validation splits of nuclei, fetal_head and hippocampus (docs/benchmarks.md).
_WIDTH = 3.0  # of the Dirac, in logits: wide enough to reach a few pixels from a coarse boundary
_CONFIDENCE = 3.0  # logits typically larger than this are scaled down to it, so that they can move
_STEPS_PER_ROUND = 10
_SHARPEN_SIGMA = 1.5  # in pixels along the finest axis

_PIXELS = 2**19  # classes are refined together up to this many pixels


def refine_windowed(
    scores: list[Tensor], call: Call, weights: dict[str, Weight], window: int
) -> None:
    """Replace each class's ``(B, 1, *S)`` scores in the list by refined ones."""
    guide, radii = _sharpened(call, weights["sharpen"]), window_radii(window, call.spacing)
    means = WindowedMeans(guide, radii, call.valid, fused=call.backend == "fused")
    size = max(_PIXELS // max(scores[0].numel(), 1), 1)
    if not _checks.may_branch(scores[0]):
        size = len(scores)  # a trace is the shorter for having one group
    groups = [list(range(k, min(k + size, len(scores)))) for k in range(0, len(scores), size)]
    leaders = Leaders(scores)
    temperature = call.scale
    if temperature is None:
        temperature = temperature_of(depth_sums(scores, leaders, call.valid))
    for first in range(0, call.steps, _STEPS_PER_ROUND):
        leaders = Leaders(scores) if first else leaders
        round_ = call._replace(steps=min(_STEPS_PER_ROUND, call.steps - first))
        for classes in groups:
            margins = torch.cat([leaders.margin(scores[k]) for k in classes], 1) / temperature
            phi = _round(margins, means, round_, call.maps_of(classes), weights)
            if len(scores) == 1:
                scores[0] = phi * temperature
                continue
            # Two classes that meet each take half of the change in the margin between them.
            for k, change in zip(classes, (phi - margins).split(1, 1), strict=True):
                scores[k] = torch.addcmul(scores[k], change, temperature, value=0.5)


def _sharpened(call: Call, amount: Weight) -> Tensor:
    if not isinstance(amount, Tensor) and amount == 0:
        return call.guide
    sigmas = [_SHARPEN_SIGMA / h for h in call.spacing]
    blurred = stencils.gaussian_blur(call.guide, sigmas)
    if call.valid is not None:
        share = stencils.gaussian_blur(call.valid.to(blurred.dtype), sigmas)
        blurred = blurred * call.valid / share.clamp(min=1e-3)
    return call.guide + amount * (call.guide - blurred)


def _round(
    margins: Tensor,
    means: WindowedMeans,
    call: Call,
    maps: dict[str, Tensor],
    weights: dict[str, Weight],
) -> Tensor:
    """``(B, K, *S)`` margins after one round with the same means."""

    def stacked(field: Tensor) -> Tensor:
        return field.transpose(0, 1).flatten(0, 1)[:, None]

    def unstacked(field: Tensor) -> Tensor:
        return field[:, 0].unflatten(0, (margins.shape[1], len(margins))).transpose(0, 1)

    phi = stacked(margins)
    bias = unstacked(maps["bias"].expand_as(phi)) if "bias" in maps else None
    force = maps["region"] * stacked(
        means.force(margins, bias, weights["caution"], weights["noise"])
    )
    dt1 = math.pi * _WIDTH / 10  # ten steps at the contour add the force to φ once
    terms = Terms(
        dt1=_checks.weight("dt1", dt1, phi),
        dt2=_checks.weight("dt2", weights["diffusion"] * diffusion_limit(call.spacing), phi),
        curvature=maps["mu"],
        speed=force + maps["speed"] if "speed" in maps else force,
        velocity=maps["velocity"] / (10 * dt1) if "velocity" in maps else None,
        edge=maps["edge"].clamp(0.0, 1.0) if "edge" in maps else None,
    )
    scheme = Scheme(call.spacing, "lorentz", True, 1.0, _WIDTH)
    return unstacked(evolve(phi, terms, scheme, call.steps, backend=call.backend))


def depth_sums(scores: list[Tensor], leaders: Leaders, valid: Tensor | None) -> Tensor:
    """For the inside and the outside of all classes, the sums of |margin| and of the pixels."""
    axes, sums = stencils.spatial_axes(scores[0]), []
    for plane in scores:
        margin = leaders.margin(plane)
        inside = membership(margin)
        sides = [x if valid is None else x * valid for x in (inside, 1 - inside)]
        inner, outer = ((side * margin).sum(axes, True) for side in sides)
        counts = torch.cat([side.sum(axes, True) for side in sides], 1)
        sums.append(torch.stack([torch.cat([inner, -outer], 1), counts]))
    return stencils.total(sums)


def temperature_of(sums: Tensor) -> Tensor:
    """By how much a sample's margins exceed what the layer can move; at least 1."""
    depth, count = sums.unbind()
    return ((depth / (count + 1e-3)).amin(1, keepdim=True) / _CONFIDENCE).clamp(min=1.0)


def footprint(steps: int, window: int, spacing: tuple[float, ...]) -> Footprint:
    """Each round reaches as far as its window and its steps do; the blur comes on top."""
    radii, rounds = window_radii(window, spacing), math.ceil(steps / _STEPS_PER_ROUND)
    cells = cell_sides(radii)
    reach = [rounds * (r + cell) + steps + 5 for r, cell in zip(radii, cells, strict=True)]
    return Footprint(reach, cells)
