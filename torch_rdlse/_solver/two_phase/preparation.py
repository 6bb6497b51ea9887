"""From an image and a start, or none, to φ₀ and the inputs of the equation."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._arrays import to_numpy
from ..._equation.edge_indicator import edge_indicator
from ..._equation.models import GAC, ChanVese, EdgeModel, Motion, Threshold
from ..._evolution.band.boxes import Box, within
from ..._evolution.thresholds import BOUNDS
from ..._imaging.scaling import unit_range
from ..._shapes.distance import signed_distance
from ..._shapes.topology import hold_topology
from ..constants import SOLVER
from ..equation import solver_equation
from ..preprocessing.artefacts import MaskedImage
from ..preprocessing.objectness import curvature_weight, objectness
from ..preprocessing.statistics import Statistics, image_statistics
from ..task import Task
from .attraction import edge_attraction
from .constants import TWO_PHASE
from .contrast import suppress_far_phases
from .intensity_range import depth_in_range
from .thin_starts import spread, widened


class _ChanVeseWithWell(ChanVese):
    _defaults = ChanVese._defaults._replace(well=TWO_PHASE.well)


class Prepared(NamedTuple):
    """One sample."""

    phi: Tensor
    inputs: dict[str, Tensor]  # of Equation.pose
    blank: bool  # whether the image shows nothing to move the start to


class Preparation:
    """Chooses what a task leaves open: the model, its weights and the starts."""

    def __init__(self, task: Task) -> None:
        self.spacing, self.keep_topology, self.as_is = task.spacing, task.keep_topology, task.as_is
        self.automatic = task.model is None
        self.local = task.images[0, 0].numel() <= TWO_PHASE.max_windowed_pixels
        # Windowed means cannot tell which way to go from a seed deep inside an object.
        window = TWO_PHASE.window if self.local and task.starts is None else None
        self.model = task.model or _ChanVeseWithWell(window=window)
        model = self.model
        if isinstance(model, Threshold):  # it is given each pixel's depth in the range as its image
            model = replace(model, lower=0.0, upper=math.inf, softness=1.0)
        self.equation = solver_equation(model, task.spacing, task.numerics)
        # Between opposed speeds, a distance would become so steep that no curvature acts on it.
        is_even = task.valid is None and self._speed(task.maps).shape[2:].numel() == 1
        self.is_still = not self._speed(task.maps).any()
        moves_freely = isinstance(model, Motion) and (is_even or self.equation.scheme != "upwind")
        self.as_distance = self.equation.regularizer._keeps_distance or moves_freely

    def of(self, masked: MaskedImage, start: Tensor | None, maps: dict[str, Tensor]) -> Prepared:
        """For one image, its ``(*S)`` start and the user's maps."""
        start = None if start is None else start[None, None]
        if isinstance(self.model, Threshold):
            return self._in_range(self.model, masked, start, maps)
        if "edge" in maps and start is None and self._speed(maps).mean() <= 0:
            start = _frame(masked.image)
        if "edge" in maps and start is not None:
            phi = self._level_set(start, masked.valid)
            prepared = Prepared(phi, self._attracted(maps["edge"], maps), False)
        else:
            prepared = self._from_image(masked, start, maps)
        driven = "velocity" in maps or self._speed(maps).shape[2:].numel() > 1
        prepared = Prepared(prepared.phi, prepared.inputs | maps, prepared.blank and not driven)
        if start is not None and start.dtype == torch.bool and self._speed(maps).max() > 0:
            return prepared._replace(phi=self._growable(start, prepared, masked.valid))
        return prepared

    def _in_range(
        self, model: Threshold, masked: MaskedImage, start: Tensor | None, maps: dict[str, Tensor]
    ) -> Prepared:
        is_mask = start is not None and start.dtype == torch.bool
        depth = depth_in_range(
            model, masked, start if start is None or is_mask else start > 0, maps
        )
        inputs = {name: x for name, x in maps.items() if name not in BOUNDS} | {"image": depth}
        phi = self._level_set(depth > 0 if start is None else start, masked.valid)
        prepared = Prepared(phi, inputs, False)
        if start is not None and is_mask:
            return prepared._replace(phi=self._growable(start, prepared, masked.valid))
        return prepared

    def _speed(self, maps: dict[str, Tensor]) -> Tensor:
        """The balloon, or what stands for it; 0 for a region model."""
        name = "speed" if isinstance(self.model, Motion) else "balloon"
        if name in maps:
            return maps[name]
        return torch.tensor(float(getattr(self.model, name, 0)), device="cpu")

    def _growable(self, start: Tensor, prepared: Prepared, valid: Tensor | None) -> Tensor:
        """φ₀, from a start whose thin parts will not fade."""

        def trial(box: Box) -> np.ndarray:
            inputs = {name: within(x, box) for name, x in prepared.inputs.items()}
            phi, problem = self.equation.pose(within(prepared.phi, box), **inputs)
            # An upwind front goes on spreading for a while after its peak has begun to sink.
            level = TWO_PHASE.full_phi if problem.scheme.upwind and not self.as_distance else 0
            return to_numpy(problem.advance(phi, SOLVER.check_every) > level)[0, 0]

        if self.equation.scheme == "paper":
            return prepared.phi
        thin, speed = to_numpy(start)[0, 0], self._speed(prepared.inputs)
        wide = widened(thin, trial)
        needs_room = self.equation.scheme == "stable" or isinstance(self.model, GAC)
        if needs_room and speed.shape == start.shape and speed.min() < 0:
            edge = to_numpy(prepared.inputs["edge"])[0, 0] if "edge" in prepared.inputs else None
            wide = spread(wide, to_numpy(speed)[0, 0], edge)
        if wide is thin:
            return prepared.phi
        mask = torch.from_numpy(wide).to(start.device)[None, None]
        mask = hold_topology(2.0 * mask - 1, start) > 0 if self.keep_topology else mask
        return self._level_set(mask, valid)

    def _from_image(
        self, masked: MaskedImage, start: Tensor | None, maps: dict[str, Tensor]
    ) -> Prepared:
        (image, valid), model = masked, self.model
        shrinks = start is None and isinstance(model, EdgeModel) and self._speed(maps).mean() <= 0
        reads_image = isinstance(model, ChanVese | EdgeModel)
        if start is not None and reads_image and not self.as_is:
            image = suppress_far_phases(image, valid, start > 0, self.spacing)
        if isinstance(model, EdgeModel) and self.equation.scheme != "paper":
            # This g does not depend on the contrast, so only an automatic start needs statistics.
            scaled = unit_range(image)
            blank = not scaled.max() > 0
            if shrinks and not blank:
                start = _frame(image)
            if start is not None:
                phi = self._level_set(start, valid)
                return Prepared(phi, self._edges(model, scaled, valid, maps), blank)
            del scaled

        statistics = image_statistics(image, valid, self.spacing, even_lighting=self.automatic)
        image, blank = statistics.image, False
        if start is not None:
            image = statistics.smooth() if self.automatic else image
            blank = reads_image and not image.any()
            if isinstance(model, ChanVese) and not blank:
                start, blank = self._movable(start, statistics, valid)
        elif shrinks and image.any():
            start = _frame(image)
        else:
            objects = objectness(statistics, self.spacing, local=self.local)
            start, image = objects > 0.5, objects if self.automatic else image
        phi = self._level_set(start, valid)
        if isinstance(model, EdgeModel):
            return Prepared(phi, self._edges(model, image, valid, maps), blank)
        weights = self._automatic_weights(statistics) if self.automatic else {}
        inputs = {name: image.new_tensor([value]) for name, value in weights.items()}
        return Prepared(phi, inputs | {"image": image}, blank)

    def _movable(
        self, start: Tensor, statistics: Statistics, valid: Tensor | None
    ) -> tuple[Tensor, bool]:
        """A start that Chan-Vese can move, and whether the image shows nothing to move it to."""
        known = torch.ones_like(start > 0) if valid is None else valid
        sides = [((start > 0) & known)[0, 0], ((start <= 0) & known)[0, 0]]
        counts = [int(side.count_nonzero()) for side in sides]
        inside, outside = (
            (statistics.image[0] * side).flatten(1).sum(1) / max(count, 1)
            for side, count in zip(sides, counts, strict=True)
        )
        if not statistics.two_phases:
            error = statistics.noise * sum(len(inside) / max(count, 1) for count in counts) ** 0.5
            return start, float((inside - outside).norm()) < 4 * error
        contrast = float((inside - outside) @ statistics.direction.flatten())
        with_well, plain = TWO_PHASE.min_start_contrast_with_well, TWO_PHASE.min_start_contrast
        if abs(contrast) >= (with_well if self.automatic else plain):
            return start, False
        phase = (statistics.log_likelihood_ratio() > 0.5) == (contrast >= 0)
        if self.keep_topology:
            phase = hold_topology(2.0 * (phase & known) - 1, (start > 0) & known) > 0
        return phase, False

    def _automatic_weights(self, statistics: Statistics) -> dict[str, float]:
        weights = {"mu": curvature_weight(statistics)}
        if self.equation.dt2 is None:
            weights["dt2"] = TWO_PHASE.dt2 + TWO_PHASE.dt2_per_noise * min(statistics.noise, 2)
        return weights

    def _edges(
        self, model: EdgeModel, image: Tensor, valid: Tensor | None, maps: dict[str, Tensor]
    ) -> dict[str, Tensor]:
        if "edge" in maps:
            return self._attracted(maps["edge"], maps)
        edge = edge_indicator(
            image,
            self.spacing,
            sigma=model.sigma,
            threshold=model.threshold,
            stable=self.equation.scheme != "paper",
            valid=valid,
        )
        return self._attracted(edge, maps)

    def _attracted(self, edge: Tensor, maps: dict[str, Tensor]) -> dict[str, Tensor]:
        """With a pull toward the edges, if nothing else would move the contour."""
        model, free = self.model, self.equation.scheme != "paper" and "velocity" not in maps
        if free and isinstance(model, GAC) and self.is_still:
            return {"edge": edge, "velocity": edge_attraction(edge, self.spacing)}
        return {"edge": edge}

    def _level_set(self, start: Tensor, valid: Tensor | None) -> Tensor:
        distance = self.as_distance
        if start.dtype == torch.bool:
            mask = start if valid is None else start & valid
            return signed_distance(mask, self.spacing) if distance else mask.float().mul_(2).sub_(1)
        # A Dirac gate all but shuts where |φ| is large, and the far field would never move.
        as_given = distance or self.equation.scheme == "paper"
        return start.clone() if as_given else start.clamp(-1, 1)


def _frame(image: Tensor) -> Tensor:
    """Everything but a thin border, for a contour that is to shrink onto the objects."""
    inside = torch.zeros(1, 1, *image.shape[2:], dtype=torch.bool, device=image.device)
    inside[0, 0][tuple(slice(2, -2) if size > 8 else slice(None) for size in image.shape[2:])] = 1
    return inside
