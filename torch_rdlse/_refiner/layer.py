"""The drop-in layer after a segmentation network."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .. import _checks
from .._equation import stencils
from .._equation.competition import best_rival
from .._equation.defaults import window_radii
from .._equation.models import Weight
from .._equation.terms import Scheme, Terms, diffusion_limit
from .._evidence.means import Evidence, membership
from .._evidence.scaling import standardize
from .._evolution.backends import BACKENDS, choose_backend
from .._evolution.bounded import bounded, bounded_weight
from .._evolution.loop import evolve, full_precision
from .grids import on_grid, per_class

# Chosen on the validation splits of the three sets in docs/benchmarks.md.
_WIDTH = 3.0  # of the Dirac, in logits: wide enough to reach a few pixels from a coarse boundary
_CONFIDENCE = 3.0  # logits typically larger than this are scaled down to it, so that they can move
_STEPS_PER_ROUND = 10
_SHARPEN_SIGMA = 1.5  # in pixels along the finest axis
_LEARNABLE = ("region", "mu", "caution", "diffusion", "noise", "sharpen")


class Refine(nn.Module):
    """Moves a network's boundaries onto the image's: logits in, logits out, in 2D or 3D.

    Each class's margin over its best rival is a level set that evolves by

        φ_t = δ(φ) · (mu · div(g n) + g · (speed + region · R)) − V·∇φ

    R in [−1, 1] is a Chan-Vese force with windowed means, divided by the local contrast. It
    fades where the two sides do not differ clearly, so the network keeps the last word there.

    Args:
        steps: The number of iterations. The means and the classes' competition are refreshed
            after every ten. More steps move the boundary further.
        region: Raising it trusts the image more, and the network less.
        mu: Raising it smooths the boundary.
        caution: The local contrast² / variance at which the image gets half of its say. Lowering
            it lets fainter boundaries, and more texture, move the contour.
        diffusion: Δt₂ as a share of its limit, from 0 to 1. Raising it smooths all of φ, which
            removes stray parts, and thin ones.
        noise: A floor on the local variance, as a share of the whole image's. Raising it weakens
            the image's say wherever the contrast is low.
        sharpen: The amount of unsharp masking before the means are compared. Raising it draws
            the boundary to the steepest slope, and helps dim objects beside bright ones.
        window: The side of the box for the means, in pixels along the finest axis.
        spacing: The pixel size along each axis. Only the ratios matter.
        learn: Which of the six weights above become bounded parameters, by name.
        backend: ``"fused"``, ``"torch"``, or ``"auto"`` for fused wherever it can serve.

    Example:
        >>> import torch, torch_rdlse as rd
        >>> image = (rd.disk((64, 64), radius=14) > 0).float()[None, None]
        >>> coarse = rd.disk((8, 8), radius=2)[None, None] * 4
        >>> torch.equal(rd.Refine()(coarse, image) > 0, image > 0)
        True
    """

    def __init__(
        self,
        *,
        steps: int = 10,
        region: float = 7.0,
        mu: float = 0.8,
        caution: float = 5.0,
        diffusion: float = 0.06,
        noise: float = 0.02,
        sharpen: float = 0.0,
        window: int = 19,
        spacing: _checks.Spacing = None,
        learn: str | Sequence[str] = (),
        backend: str = "auto",
    ) -> None:
        super().__init__()
        _checks.count("steps", steps)
        _checks.number("region", region, minimum=0)
        _checks.number("mu", mu, minimum=0)
        _checks.number("caution", caution, minimum=0)
        _checks.number("diffusion", diffusion, minimum=0)
        if diffusion > 1:
            raise ValueError(f"diffusion={diffusion} is unstable; it must be at most 1.")
        _checks.positive("noise", noise)
        _checks.number("sharpen", sharpen, minimum=0)
        _checks.odd("window", window)
        _checks.choice("backend", backend, BACKENDS)
        self.steps, self.region, self.mu, self.window = steps, region, mu, window
        self.caution, self.diffusion, self.noise, self.sharpen = caution, diffusion, noise, sharpen
        self.spacing, self.backend = _checks.stored_spacing(spacing), backend
        self.raw = nn.ParameterDict()
        for name in (learn,) if isinstance(learn, str) else learn:
            _checks.choice("A name in learn", name, _LEARNABLE)
            self.raw[name] = nn.Parameter(torch.zeros(()))

    def weights(self) -> dict[str, Weight]:
        """The current value of each of the six weights, learned or not."""
        return {name: self._weight(name) for name in _LEARNABLE}

    def _weight(self, name: str) -> Weight:
        start = getattr(self, name)
        if name not in self.raw:
            return start
        raw = self.raw[name].to(_checks.working_dtype(self.raw[name]))
        if name == "diffusion":
            return bounded(raw, start, 0.0, 1.0)
        if name == "noise":  # it is a divisor
            return bounded(raw, start, start / 8, 8 * start)
        return bounded_weight(raw, start, signed=False)

    def extra_repr(self) -> str:
        names = ("steps", *_LEARNABLE, "window")
        return ", ".join(f"{name}={getattr(self, name)}" for name in names)

    def forward(
        self,
        logits: Tensor,
        image: Tensor,
        *,
        features: Tensor | None = None,
        edge: Tensor | None = None,
        velocity: Tensor | None = None,
        region: Weight | None = None,
        mu: Weight | None = None,
        speed: Weight | None = None,
        bias: Weight | None = None,
    ) -> Tensor:
        """Refine. Every map may be coarser than the image, and is then interpolated.

        Args:
            logits: ``(B, K, *S')``. K = 1 is binary; K > 1 is softmax classes.
            image: ``(B, C, *S)``, in any normalisation.
            features: ``(B, F, *S')``, on which the means are taken in place of the image.
            edge: An edge indicator in [0, 1], ``(B, 1 or K, *S')``.
            velocity: ``(B, len(S), *S')``: how far to carry the boundary in ten steps, in pixels.
            region: In place of the layer's own: a scalar, ``(B,)`` or ``(B, 1 or K, *S')``.
            mu: Likewise.
            speed: Likewise; positive grows a class. It is 0 by default.
            bias: Likewise; it moves the intensity at which R changes sign, which is otherwise
                midway between the means. 3 moves it about all the way to the outside's mean.

        Returns:
            Logits of shape ``(B, K, *S)`` and the dtype of ``logits``.
        """
        _checks.batch("logits", logits)
        _checks.batch("image", image)
        if not logits.is_floating_point():
            raise TypeError(f"logits is {logits.dtype}; for a mask, pass mask * 6.0 - 3.0.")
        _checks.finite("logits", logits)
        with full_precision(logits):
            scores = on_grid("logits", logits.to(_checks.working_dtype(logits)), image)
            name, guide = ("image", image) if features is None else ("features", features)
            guide = standardize(_checks.field(name, on_grid(name, guide, scores), scores))
            given = {"region": region, "mu": mu, "speed": speed, "bias": bias, "edge": edge}
            values = {k: v for k, v in given.items() if v is not None}
            values |= {k: self._weight(k) for k in _LEARNABLE if k not in values}
            scalars = {k: values.pop(k) for k in ("caution", "diffusion", "noise", "sharpen")}
            maps = {name: per_class(name, value, scores) for name, value in values.items()}
            if velocity is not None:
                velocity = on_grid("velocity", velocity, scores)
                velocity = _checks.field("velocity", velocity, scores, channels=scores.ndim - 2)
                maps["velocity"] = velocity.repeat_interleave(scores.shape[1], dim=0)
            return self._evolve(scores, guide, maps, scalars).to(logits.dtype)

    def _evolve(
        self, scores: Tensor, guide: Tensor, maps: dict[str, Tensor], scalars: dict[str, Weight]
    ) -> Tensor:
        spacing = _checks.spacing(self.spacing, scores.ndim - 2)
        spacing = tuple([h / min(spacing) for h in spacing])
        scheme = Scheme(spacing, "lorentz", True, 1.0, _WIDTH)
        backend = choose_backend(self.backend, scores.device)
        if self.sharpen or "sharpen" in self.raw:
            blurred = stencils.gaussian_blur(guide, [_SHARPEN_SIGMA / h for h in spacing])
            guide = guide + scalars["sharpen"] * (guide - blurred)
        evidence = Evidence(guide, window_radii(self.window, spacing))

        # Ten steps at the contour add the force to φ once.
        dt1 = math.pi * _WIDTH / 10
        like = scores.flatten(0, 1)[:, None]
        edge = maps["edge"].clamp(0.0, 1.0) if "edge" in maps else None
        terms = Terms(
            dt1=_checks.weight("dt1", dt1, like),
            dt2=_checks.weight("dt2", scalars["diffusion"] * diffusion_limit(spacing), like),
            curvature=maps["mu"],
            velocity=maps["velocity"] / (10 * dt1) if "velocity" in maps else None,
            edge=edge,
        )
        bias = maps["bias"].expand_as(like).reshape(scores.shape) if "bias" in maps else None
        temperature = _temperature(_margins(scores))
        scores = scores / temperature
        for first in range(0, self.steps, _STEPS_PER_ROUND):
            margins = _margins(scores)
            force = evidence.force(margins, bias, scalars["caution"], scalars["noise"])
            force = maps["region"] * force.reshape(like.shape)
            if "speed" in maps:
                force = force + maps["speed"]
            steps = min(_STEPS_PER_ROUND, self.steps - first)
            phi = margins.reshape(like.shape)
            phi = evolve(phi, terms._replace(speed=force), scheme, steps, backend=backend)
            phi = phi.reshape(scores.shape)
            # Two classes that meet each take half of the change in the margin between them.
            scores = phi if scores.shape[1] == 1 else scores + (phi - margins) / 2
        return scores * temperature


def _margins(scores: Tensor) -> Tensor:
    return scores if scores.shape[1] == 1 else scores - best_rival(scores)


def _temperature(margins: Tensor) -> Tensor:
    """By how much a sample's margins exceed what the layer can move; at least 1."""
    depths = torch.stack([margins, -margins]).flatten(2)
    sides = membership(depths)
    sizes = (sides * depths).sum(2) / (sides.sum(2) + 1e-3)
    return (sizes.amin(0) / _CONFIDENCE).clamp(min=1.0).view(-1, *[1] * (margins.ndim - 1))
