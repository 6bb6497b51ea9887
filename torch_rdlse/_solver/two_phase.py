"""The automatic settings of ``segment`` for one foreground and one background."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._equation.models import ChanVese, EdgeModel, Model, Motion
from .._evolution.problem import Equation
from .._shapes.distance import signed_distance
from .starts import frame
from .survey import survey


class _Settling(ChanVese):
    """Chan-Vese with the well, under which weak evidence moves nothing and the contour settles."""

    _defaults = ChanVese._defaults._replace(well=0.35)


# Chosen on the train and val splits of the nuclei in docs/benchmarks.md, clean and with noise.
_AUTOMATIC = _Settling(window=41, lambda1=0.85)
_CUT = 0.42  # where the start cuts between the background, at 0, and the foreground, at 1
_CEILING = 1.1  # brighter foreground counts as this, or a few bright objects would hide dim ones
_MU, _MU_PER_NOISE = 0.03, 0.3
_LAMBDA_PER_NOISE = 0.4
_WINDOWED_PIXELS = 2**26  # past this, the four extra fields of windowed means take too much memory
_DT2, _DT2_PER_NOISE = 0.001, 0.02


class TwoPhase:
    """A batch of images under one model: the ``Dynamics`` of a mask."""

    def __init__(
        self,
        model: Model | None,
        spacing: tuple[float, ...],
        seeded: bool,
        pixels: int,
        **options: Any,
    ) -> None:
        self.automatic, self.spacing = model is None, spacing
        if model is None and seeded:
            # Windowed means cannot tell which way to go from a seed deep inside an object.
            model = replace(_AUTOMATIC, window=None, lambda1=1.0)
        elif model is None:
            model = _AUTOMATIC if pixels <= _WINDOWED_PIXELS else replace(_AUTOMATIC, window=None)
        self.lambda1 = getattr(model, "lambda1", 1.0)
        self.equation = Equation.checked(model, spacing=spacing, **options)

    def begin(self, images: Tensor, starts: list[Tensor] | None) -> Tensor:
        """Take in the images, and return φ₀."""
        prepared = [
            self._prepare(image[None], None if starts is None else starts[index])
            for index, image in enumerate(images)
        ]
        images, phi, noise = (
            parts[0] if len(parts) == 1 else torch.cat(parts)
            for parts in zip(*prepared, strict=True)
        )
        self.inputs = {"image": images}
        if self.automatic:
            noise = noise.clamp(max=2)
            self.inputs["mu"] = _MU + _MU_PER_NOISE * noise.square()
            self.inputs["lambda1"] = (self.lambda1 + _LAMBDA_PER_NOISE * noise).clamp(max=1)
            if self.equation.dt2 is None:
                self.inputs["dt2"] = _DT2 + _DT2_PER_NOISE * noise
        self.problem = self.equation.pose(phi, **self.inputs)[1]
        self.backend = self.problem.backend
        if self.problem.terms.edge is not None:
            self.inputs = {"edge": self.problem.terms.edge}
        return phi

    def _prepare(self, image: Tensor, start: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        model, found = self.equation.model, survey(image, self.spacing, even_out=self.automatic)
        image = found.smooth() if self.automatic and start is not None else found.image
        if start is not None and not (isinstance(model, ChanVese) and not image.any()):
            start = start.to(image.device)[None, None]
        elif isinstance(model, EdgeModel) and _shrinks(model) and image.any():
            start = frame(tuple(image.shape[2:])).to(image.device)[None, None]
        else:
            likeness = found.likeness()
            start = likeness > _CUT
            image = likeness.clamp_(max=_CEILING + found.noise) if self.automatic else image
        return image, self._level_set(start), image.new_tensor([found.noise])

    def _level_set(self, start: Tensor) -> Tensor:
        distance = self.equation.regularizer._keeps_distance or isinstance(
            self.equation.model, Motion
        )
        if start.dtype == torch.bool:
            return (
                signed_distance(start, self.spacing) if distance else start.float().mul_(2).sub_(1)
            )
        # A Dirac gate all but shuts where |φ| is large, and the far field would never move.
        return start.clone() if distance or self.equation.scheme == "paper" else start.clamp(-1, 1)

    def advance(self, phi: Tensor, steps: int, first: int) -> Tensor:
        return self.problem.advance(phi, steps, first)

    def keep(self, phi: Tensor, samples: Tensor) -> None:
        for name, weight in self.equation.weights(phi.ndim - 2).items():
            if isinstance(weight, Tensor) and weight.ndim in (1, phi.ndim) and len(weight) > 1:
                self.inputs.setdefault(name, weight.to(phi.device))
        self.inputs = {name: value[samples] for name, value in self.inputs.items()}
        self.problem = self.equation.pose(phi, **self.inputs)[1]


def _shrinks(model: Any) -> bool:
    return bool(torch.as_tensor(model.balloon).float().mean() <= 0)
