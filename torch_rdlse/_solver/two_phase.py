"""The automatic settings of ``segment`` for one foreground and one background."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._equation.edge_indicator import edge_indicator
from .._equation.models import GAC, ChanVese, EdgeModel, Model, Motion
from .._evidence.scaling import unit_range
from .._shapes.distance import signed_distance
from .._shapes.topology import hold_topology
from .cleaning import Scene
from .equation import solver_equation
from .focus import focus, pull_to_edges
from .likeness import objectness, smoothing_for
from .pace import NearContours, choose_pace
from .starts import frame
from .stopping import CHECK_EVERY
from .survey import Survey, survey


class _Settling(ChanVese):
    """Chan-Vese with the well, under which weak evidence moves nothing and the contour settles."""

    _defaults = ChanVese._defaults._replace(well=0.35)


# Chosen on the train and val splits of the nuclei in docs/benchmarks.md, clean and with noise.
_AUTOMATIC = _Settling(window=41)
_DT2, _DT2_PER_NOISE = 0.001, 0.02

_WINDOWED_PIXELS = 2**26  # past this, the four extra fields of windowed means take too much memory
# A start whose sides differ by less than this share of the contrast would hardly move.
_POOR_START, _POOR_START_WITH_WELL = 0.1, 0.4


class TwoPhase:
    """A batch of images under one model: the ``Dynamics`` of a mask."""

    def __init__(
        self,
        model: Model | None,
        spacing: tuple[float, ...],
        seeded: bool,
        pixels: int,
        keep_topology: bool,
        may_skip: bool,
        **options: Any,
    ) -> None:
        self.automatic, self.spacing, self.keep_topology = model is None, spacing, keep_topology
        self.may_skip = may_skip and not keep_topology
        if model is None and seeded:
            # Windowed means cannot tell which way to go from a seed deep inside an object.
            model = replace(_AUTOMATIC, window=None)
        elif model is None:
            model = _AUTOMATIC if pixels <= _WINDOWED_PIXELS else replace(_AUTOMATIC, window=None)
        self.model, self.equation = model, solver_equation(model, spacing, options)

    def begin(self, scenes: list[Scene], starts: list[Tensor] | None) -> Tensor:
        """Take in the images, and return φ₀."""
        prepared = [
            self._prepare(scene, None if starts is None else starts[index][None, None])
            for index, scene in enumerate(scenes)
        ]
        self.inputs = {
            name: prepared[0][name]
            if len(prepared) == 1
            else torch.cat([x[name] for x in prepared])
            for name in prepared[0]
        }
        phi, blank = self.inputs.pop("phi"), self.inputs.pop("blank")
        self.blank = blank.view(-1, *[1] * (phi.ndim - 1)) if blank.any() else None
        self.valid = Scene.valid_of(scenes)
        phi = self._confine(phi)
        self._pose(phi)
        return phi

    def _pose(self, phi: Tensor) -> None:
        problem = self.equation.pose(phi, **self.inputs)[1]
        self.backend = problem.backend
        if self.valid is not None:
            terms = problem.terms
            forces = {name: getattr(terms, name) for name in ("speed", "lambda1", "lambda2")}
            forces = {name: x * self.valid for name, x in forces.items() if x is not None}
            problem = problem._replace(terms=terms._replace(**forces))
        self.pace = choose_pace(problem, self.model, phi, self.valid, may_skip=self.may_skip)

    def _prepare(self, scene: Scene, start: Tensor | None) -> dict[str, Tensor]:
        """One sample's φ₀, the inputs of its problem, and whether it is blank."""
        (image, valid), model = scene, self.model
        reads_image = isinstance(model, ChanVese | EdgeModel)
        if start is not None:
            start = start.to(image.device)
            image = focus(image, valid, start > 0, self.spacing) if reads_image else image
        if isinstance(model, EdgeModel) and self.equation.scheme == "stable":
            # This g does not depend on the contrast, so only an automatic start needs a survey.
            scaled = unit_range(image)
            blank = not scaled.max() > 0
            if start is None and _shrinks(model) and not blank:
                start = frame(tuple(image.shape[2:])).to(image.device)[None, None]
            if start is not None:
                return self._begun(start, valid, blank) | self._edges(model, scaled, valid)
            del scaled
        found, blank = survey(image, valid, self.spacing, even_out=self.automatic), False
        image = found.image
        if start is not None:
            image = found.smooth() if self.automatic else image
            blank = reads_image and not image.any()
            if isinstance(model, ChanVese) and not blank:
                start, blank = self._vetted(start, found, valid)
        elif isinstance(model, EdgeModel) and _shrinks(model) and image.any():
            start = frame(tuple(image.shape[2:])).to(image.device)[None, None]
        else:
            objects = objectness(found, self.spacing, local=image[0, 0].numel() <= _WINDOWED_PIXELS)
            start, image = objects > 0.5, objects if self.automatic else image
        inputs = self._begun(start, valid, blank)
        if isinstance(model, EdgeModel):
            return inputs | self._edges(model, image, valid)
        weights = self._automatic_weights(found) if self.automatic else {}
        return inputs | {"image": image} | {k: image.new_tensor([v]) for k, v in weights.items()}

    def _begun(self, start: Tensor, valid: Tensor | None, blank: bool) -> dict[str, Tensor]:
        if valid is not None and start.dtype == torch.bool:
            start = start & valid
        return {"phi": self._level_set(start), "blank": torch.tensor([blank], device=start.device)}

    def _vetted(self, start: Tensor, found: Survey, valid: Tensor | None) -> tuple[Tensor, bool]:
        """A start that Chan-Vese can move, and whether the image shows nothing to move it to."""
        known = torch.ones_like(start > 0) if valid is None else valid
        sides = [((start > 0) & known)[0, 0], ((start <= 0) & known)[0, 0]]
        counts = [int(side.count_nonzero()) for side in sides]
        inside, outside = (
            (found.image[0] * side).flatten(1).sum(1) / max(count, 1)
            for side, count in zip(sides, counts, strict=True)
        )
        if not found.two_phases:
            chance = found.noise * sum(len(inside) / max(count, 1) for count in counts) ** 0.5
            return start, float((inside - outside).norm()) < 4 * chance
        gap = float((inside - outside) @ found.direction.flatten())
        if abs(gap) >= (_POOR_START_WITH_WELL if self.automatic else _POOR_START):
            return start, False
        phase = (found.likeness() > 0.5) == (gap >= 0)
        if self.keep_topology:
            phase = hold_topology(2.0 * (phase & known) - 1, (start > 0) & known) > 0
        return phase, False

    def _automatic_weights(self, found: Survey) -> dict[str, float]:
        weights = {"mu": smoothing_for(found), "dt2": _DT2 + _DT2_PER_NOISE * min(found.noise, 2)}
        return weights if self.equation.dt2 is None else {"mu": weights["mu"]}

    def _edges(self, model: EdgeModel, image: Tensor, valid: Tensor | None) -> dict[str, Tensor]:
        stable = self.equation.scheme == "stable"
        edge = edge_indicator(
            image,
            self.spacing,
            sigma=model.sigma,
            threshold=model.threshold,
            stable=stable,
            valid=valid,
        )
        if stable and isinstance(model, GAC) and not torch.as_tensor(model.balloon).any():
            return {"edge": edge, "velocity": pull_to_edges(edge, self.spacing)}
        return {"edge": edge}

    def _level_set(self, start: Tensor) -> Tensor:
        distance = self.equation.regularizer._keeps_distance or isinstance(self.model, Motion)
        if start.dtype == torch.bool:
            return (
                signed_distance(start, self.spacing) if distance else start.float().mul_(2).sub_(1)
            )
        # A Dirac gate all but shuts where |φ| is large, and the far field would never move.
        return start.clone() if distance or self.equation.scheme == "paper" else start.clamp(-1, 1)

    def _confine(self, phi: Tensor) -> Tensor:
        """Outside the region of interest, φ = 0 counts toward neither of Chan-Vese's means."""
        if self.valid is None:
            return phi
        return phi.where(self.valid, 0.0 if isinstance(self.model, ChanVese) else -1.0)

    def advance(self, phi: Tensor, steps: int, first: int) -> Tensor:
        moved = self.pace.advance(phi, steps, first)
        moved = moved if self.blank is None else phi.where(self.blank, moved)
        return moved if (first + steps) % CHECK_EVERY else self._confine(moved)

    def busy(self) -> tuple[slice, ...]:
        return self.pace.busy() if isinstance(self.pace, NearContours) else ()

    def keep(self, phi: Tensor, samples: Tensor) -> None:
        for name, weight in self.equation.weights(phi.ndim - 2).items():
            if isinstance(weight, Tensor) and weight.ndim in (1, phi.ndim) and len(weight) > 1:
                self.inputs.setdefault(name, weight.to(phi.device))
        self.inputs = {name: value[samples] for name, value in self.inputs.items()}
        self.blank, self.valid = (x if x is None else x[samples] for x in (self.blank, self.valid))
        pace = self.pace
        self._pose(phi)
        if isinstance(pace, NearContours):  # a space is flooded only once
            starts = [x for k, x in enumerate(pace.head_starts) if k in samples]
            self.pace = NearContours(self.pace.problem, starts)  # type: ignore[attr-defined]


def _shrinks(model: Any) -> bool:
    return bool(torch.as_tensor(model.balloon).float().mean() <= 0)
