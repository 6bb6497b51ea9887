"""The labels' fronts, which compete for the pixels. Two labels need only one level set."""

import numpy as np
import torch
from torch import Tensor

from ..._arrays import to_numpy
from ..._equation.models import GivenForce
from ..._evolution.equation import Equation
from ..._imaging.inputs import Strokes
from ..._margins import labels_of, one_hot
from ..._shapes.topology import marked_components
from ..competition import Competition
from ..loop import Dynamics
from ..preprocessing.artefacts import MaskedImage
from .constants import SCRIBBLES
from .force import StrokeForce


def _level_sets(field: Tensor) -> Tensor:
    """Of a field for each label, those that have a level set."""
    return field[:, 1:] if field.shape[1] == 2 else field


class LabelFronts(Dynamics):
    """``scribbles`` and the ``last`` result, if there is one, are ``(1, 1, *S)`` labels."""

    def __init__(
        self,
        masked: MaskedImage,
        scribbles: Tensor,
        strokes: Strokes,
        last: Tensor | None,
        spacing: tuple[float, ...],
        backend: str,
    ) -> None:
        self.scribbles, self.last, self.valid = scribbles, last, masked.valid
        self.labels, self.strokes = strokes
        counted = self.strokes if self.valid is None else self.strokes & self.valid
        self.stroke_force = StrokeForce(masked, counted, spacing)
        equation = Equation.checked(
            GivenForce(), spacing=spacing, dt2=SCRIBBLES.dt2, backend=backend
        )
        self.competition = Competition(equation, self._force, SCRIBBLES.refit_every)

    def begin(self) -> Tensor:
        regions = None
        if self.last is not None:  # a new stroke takes its pixels from their last label
            marked = self.strokes.any(1, keepdim=True)
            regions = torch.where(marked, self.strokes, one_hot(self.last, self.labels))
        self.force = _level_sets(self.stroke_force.fit(regions))
        phi = self.force.sign() if regions is None else _level_sets(2.0 * regions - 1)
        self.refits = 0  # posing asks for the force, which is still fresh
        self.competition.pose(phi, phi.new_tensor([SCRIBBLES.mu]))
        self.refits = SCRIBBLES.refits
        self.backend = self.competition.problem.mode.backend
        return phi

    def _force(self, phi: Tensor) -> Tensor:
        if self.refits:
            self.refits -= 1
            self.force = _level_sets(self.stroke_force.fit(self._marked_components(phi)))
        return self.force

    def _marked_components(self, phi: Tensor) -> Tensor:
        """Each label's parts that hold one of its strokes."""
        from scipy.ndimage import label

        labels, regions = to_numpy(labels_of(self._pinned(phi)))[0, 0], []
        known = True if self.valid is None else to_numpy(self.valid)[0, 0]
        for index, strokes in enumerate(to_numpy(self.strokes[0])):
            regions.append(marked_components(label((labels == index) & known)[0], strokes))
        return torch.tensor(np.stack(regions), device=phi.device)[None]

    def _pinned(self, phi: Tensor) -> Tensor:
        """φ with each marked pixel on its own label's side."""
        marked, signs = self.strokes.any(1, keepdim=True), _level_sets(2.0 * self.strokes - 1)
        return torch.where(marked & (phi * signs <= 0), signs, phi)

    def advance(self, phi: Tensor, steps: int, first: int) -> Tensor:
        # Within ±1 the Dirac stays open, so that a new force can still move a front.
        phi = self.competition.advance(phi, steps, first)
        return phi if (first + steps) % SCRIBBLES.refit_every else phi.clamp(-1, 1)

    def result(self, phi: Tensor) -> tuple[Tensor, Tensor]:
        phi = self._pinned(phi)
        mask = self.labels[labels_of(phi).long()]
        phi = torch.cat([-phi, phi], 1) if phi.shape[1] == 1 else phi
        if self.valid is not None:
            mask, phi = mask.where(self.valid, self.scribbles), phi.where(self.valid, -1.0)
        return mask[:, 0], phi
