"""The evolution of all classes, in rounds with the same means."""

import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._equation import stencils
from ..._equation.defaults import window_radii
from ..._equation.models import GivenForce, Weight
from ..._equation.terms import diffusion_limit
from ..._evolution.equation import Equation
from ..._imaging.local_means import block_sides
from ..._margins import TopTwo
from ..._runtime.mode import Mode
from ..call import Call
from ..logits import Logits
from ..refiner import Footprint
from .constants import WINDOWED
from .force import RegionForce
from .temperature import depth_sums, temperature_of

_MODEL = GivenForce(width=WINDOWED.dirac_width)
_DT1 = math.pi * WINDOWED.dirac_width / WINDOWED.steps_per_round


class WindowedRefiner(NamedTuple):
    """Its fields are those of ``Refine``."""

    steps: int
    region: Weight
    mu: Weight
    caution: Weight
    diffusion: Weight
    noise: Weight
    sharpen: Weight
    window: int

    def settings(self) -> tuple[str, ...]:
        return self._fields

    def maps(self, given: dict[str, Weight]) -> dict[str, Weight]:
        return {"region": self.region, "mu": self.mu} | given

    def kernel_group(self, logits: Tensor) -> str:
        return "refine"

    def refine(self, prediction: Logits, call: Call) -> Tensor:
        groups, call = _competing(prediction), call._replace(guide=call.guide.scaled())
        for k, scores in enumerate(groups):
            maps = call.maps_of([k]) if prediction.multilabel else call.maps
            self.refine_planes(scores, call._replace(maps=maps, scale=call.scale and call.scale[k]))
        return torch.cat([plane for scores in groups for plane in scores], 1)

    def refine_planes(self, scores: list[Tensor], call: Call) -> None:
        """Replace the ``(B, 1, *S)`` scores of classes that compete by refined ones."""
        guide, radii = self._sharpened(call), window_radii(self.window, call.spacing)
        force = RegionForce(guide, radii, call.guide.valid, call.mode)
        top, temperature = TopTwo(scores), call.scale
        if temperature is None:
            temperature = temperature_of(depth_sums(scores, top, call.guide.valid))
        for first in range(0, call.steps, WINDOWED.steps_per_round):
            top = TopTwo(scores) if first else top
            round_ = call._replace(steps=min(WINDOWED.steps_per_round, call.steps - first))
            for classes in _class_groups(scores, call.mode):
                margins = torch.cat([top.margin(scores[k]) for k in classes], 1) / temperature
                phi = self._round(margins, force, round_, call.maps_of(classes))
                if len(scores) == 1:
                    scores[0] = phi * temperature
                    continue
                # Two classes that meet each take half of the change in the margin between them.
                for k, change in zip(classes, (phi - margins).split(1, 1), strict=True):
                    scores[k] = torch.addcmul(scores[k], change, temperature, value=0.5)

    def _sharpened(self, call: Call) -> Tensor:
        guide, valid = call.guide.pixels, call.guide.valid
        if not isinstance(self.sharpen, Tensor) and self.sharpen == 0:
            return guide
        sigmas = [WINDOWED.sharpen_sigma / h for h in call.spacing]
        blurred = stencils.gaussian_blur(guide, sigmas)
        if valid is not None:
            share = stencils.gaussian_blur(valid.to(blurred.dtype), sigmas)
            blurred = blurred * valid / share.clamp(min=1e-3)
        return guide + self.sharpen * (guide - blurred)

    def _round(
        self, margins: Tensor, region_force: RegionForce, call: Call, maps: dict[str, Tensor]
    ) -> Tensor:
        """``(B, K, *S)`` margins after one round."""

        def stacked(field: Tensor) -> Tensor:
            return field.transpose(0, 1).flatten(0, 1)[:, None]

        def unstacked(field: Tensor) -> Tensor:
            return field[:, 0].unflatten(0, (margins.shape[1], len(margins))).transpose(0, 1)

        phi = stacked(margins)
        bias = unstacked(maps["bias"].expand_as(phi)) if "bias" in maps else None
        force = maps["region"] * stacked(region_force.of(margins, bias, self.caution, self.noise))
        duration = WINDOWED.steps_per_round * _DT1
        problem = Equation.stable(_MODEL, call.spacing, _DT1).problem(
            phi,
            call.mode,
            dt2=self.diffusion * diffusion_limit(call.spacing),
            mu=maps["mu"],
            force=force + maps["speed"] if "speed" in maps else force,
            velocity=maps["velocity"] / duration if "velocity" in maps else None,
            edge=maps["edge"].clamp(0.0, 1.0) if "edge" in maps else None,
        )
        return unstacked(problem.advance(phi, call.steps))

    def save(self, path: str | os.PathLike[str]) -> None:
        raise TypeError("Only a pretrained layer has such weights; save this one's state_dict.")

    def reset_parameters(self) -> None:
        """The layer holds all of its weights."""

    def first_sums(
        self, prediction: Logits, valid: Tensor, own: Tensor, spacing: tuple[float, ...]
    ) -> Tensor:
        return torch.stack([depth_sums(x, TopTwo(x), own) for x in _competing(prediction)])

    def second_sums(
        self,
        prediction: Logits,
        first: Tensor,
        valid: Tensor,
        own: Tensor,
        spacing: tuple[float, ...],
    ) -> Tensor:
        return first.new_empty(0)  # one pass gives the temperature

    def scale(self, first: Tensor, second: Tensor) -> Any:
        return [temperature_of(sums) for sums in first]

    def footprint(self, scale: Any, shape: Sequence[int], spacing: tuple[float, ...]) -> Footprint:
        """Each round reaches as far as its window and its steps do; the blur comes on top."""
        radii = window_radii(self.window, spacing)
        rounds, sides = math.ceil(self.steps / WINDOWED.steps_per_round), block_sides(radii)
        blur = math.ceil(3 * WINDOWED.sharpen_sigma)
        reach = [
            rounds * (r + side) + self.steps + blur for r, side in zip(radii, sides, strict=True)
        ]
        return Footprint(reach, sides)


def _competing(prediction: Logits) -> list[list[Tensor]]:
    """The planes of the classes that compete. With ``multilabel``, each is alone."""
    planes = prediction.planes()
    return [[plane] for plane in planes] if prediction.multilabel else [planes]


def _class_groups(scores: list[Tensor], mode: Mode) -> list[list[int]]:
    """Classes that are refined together."""
    budget = WINDOWED.cpu_group_pixels if scores[0].device.type == "cpu" else WINDOWED.group_pixels
    size, classes = max(budget // max(scores[0].numel(), 1), 1), list(range(len(scores)))
    if not mode.eager:
        size = len(classes)  # a trace is the shorter for having one group
    return [classes[first : first + size] for first in range(0, len(classes), size)]
