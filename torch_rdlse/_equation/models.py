"""The models of the paper's Table I. A model only says which terms of the equation it has."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import ClassVar, NamedTuple

import numpy as np
from torch import Tensor

from .. import _checks
from .._arrays import as_tensor
from .threshold import check_order

Weight = float | Tensor


class Defaults(NamedTuple):
    """A model's numerical settings for unit spacing."""

    eps: float
    dt1: float  # an upper bound: the weights may call for less
    diffusion: float  # Δt₂ as a share of its limit
    well: float
    paper_dt2: float


class Model:
    """The base of the models."""

    # Each weight's name, mapped to the term that it fills and the sign that it enters with.
    _weights: ClassVar[dict[str, tuple[str, int]]]
    _defaults: ClassVar[Defaults]
    _scheme: ClassVar = "stable"  # in RDLSE, unless another is named

    def __post_init__(self) -> None:
        for name, (term, _) in self._weights.items():
            if isinstance(value := getattr(self, name), np.ndarray):
                object.__setattr__(self, name, as_tensor(name, value))
            elif not isinstance(value, Tensor) and term != "bound":
                _checks.number(name, value, minimum=float("-inf") if term == "speed" else 0)

    def _gate(self) -> tuple[str, float]:
        """The gate's kind and width."""
        return "gradient", 1.0

    def _eps(self) -> float:
        return self._defaults.eps

    def _well(self) -> float:
        return self._defaults.well


class EdgeModel(Model):
    """A model that reads the image through an edge indicator."""

    sigma: float
    threshold: float

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.number("sigma", self.sigma, minimum=0)
        _checks.positive("threshold", self.threshold)


@dataclass(frozen=True)
class Motion(Model):
    """Plain motion: ``φ_t = (speed + curvature·κ) |∇φ|``. It needs no image.

    Each weight is a number, or an array ``(B,)``, ``(*S)`` or ``(B, 1, *S)``.

    Args:
        speed: Distance per unit time along the outward normal; positive grows the region.
        curvature: Raising it rounds the contour and shrinks it faster.

    Raises:
        ValueError: If ``curvature`` is negative, or a weight is not finite.

    References:
        :ref:`Zhang et al. <zhang>`, Section 5.2, after Osher and Sethian.
    """

    speed: Weight | np.ndarray = 0.0
    curvature: Weight | np.ndarray = 0.0

    _weights: ClassVar = {"speed": ("speed", 1), "curvature": ("curvature", 1)}
    _defaults: ClassVar = Defaults(eps=0.1, dt1=0.25, diffusion=0.004, well=0.0, paper_dt2=0.1)


@dataclass(frozen=True)
class EdgeBased(EdgeModel):
    """Variational edge model: ``φ_t = (length·div(g n) + balloon·g) δ(φ)``.

    ``length`` and ``balloon`` are numbers, or arrays ``(B,)``, ``(*S)`` or ``(B, 1, *S)``.

    Args:
        length: Raising it smooths the contour and binds it more tightly to edges.
        balloon: Positive grows the region, negative shrinks it, until an edge stops it.
        dirac: ``"cosine"`` (Eq. 11) acts only near the contour; ``"lorentz"`` (Eq. 12) acts
            everywhere, so new contours can appear.
        width: The Dirac's ρ.
        sigma: The blur before edges are found, in pixels. Raise it for noise.
        threshold: Raising it makes the contour ignore weaker edges. Not in the paper's scheme.

    Raises:
        ValueError: If ``dirac`` is unknown, or a number other than ``balloon`` is negative.

    References:
        :ref:`Zhang et al. <zhang>`, Section 5.3.
    """

    length: Weight | np.ndarray = 2.0
    balloon: Weight | np.ndarray = -0.5
    dirac: str = "cosine"
    _: KW_ONLY
    width: float = 1.0
    sigma: float = 1.5
    threshold: float = 1.0

    _weights: ClassVar = {"length": ("curvature", 1), "balloon": ("speed", 1)}
    _defaults: ClassVar = Defaults(eps=1.0, dt1=0.5, diffusion=0.1, well=0.8, paper_dt2=0.001)

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.choice("dirac", self.dirac, ("cosine", "lorentz"))
        _checks.positive("width", self.width)

    def _gate(self) -> tuple[str, float]:
        return self.dirac, self.width


@dataclass(frozen=True)
class GAC(EdgeModel):
    """Geodesic active contour: ``φ_t = (curvature·κ + balloon) g |∇φ| + ∇g·∇φ``.

    Each weight is a number, or an array ``(B,)``, ``(*S)`` or ``(B, 1, *S)``. As a map, ``balloon``
    is a signed speed, best kept within ±1: the default time step is for that, and caps more.

    Args:
        balloon: Positive grows the region, negative shrinks it, until an edge stops it. A larger
            size reaches into narrower gaps, and leaks through weaker edges.
        curvature: Raising it, up to 10, smooths the contour and keeps it out of gaps in an edge.
            In the paper's scheme it weighs ``∇g·∇φ`` too.
        sigma: The blur before edges are found, in pixels. Raise it for noise.
        threshold: Raising it makes the contour ignore weaker edges. Not in the paper's scheme.

    Raises:
        ValueError: If ``curvature`` or ``sigma`` is negative, or ``threshold`` is not positive.

    References:
        :ref:`Zhang et al. <zhang>`, Section 5.4.
    """

    balloon: Weight | np.ndarray = -0.5
    _: KW_ONLY
    curvature: Weight | np.ndarray = 1.0
    sigma: float = 1.5
    threshold: float = 1.0

    _weights: ClassVar = {"balloon": ("speed", 1), "curvature": ("curvature", 1)}
    _defaults: ClassVar = Defaults(eps=0.1, dt1=0.5, diffusion=0.008, well=0.3, paper_dt2=0.001)

    def _eps(self) -> float:
        """The curvature term is mostly at its cap, which is in proportion to ε."""
        weight = self.curvature if isinstance(self.curvature, Real) else 1.0
        return self._defaults.eps * min(max(float(weight) or 1.0, 0.1), 10.0)


@dataclass(frozen=True)
class Threshold(Model):
    """Grows through a range of intensities: ``φ_t = (speed(I) + curvature·κ) |∇φ|``.

    The speed is ½ in the middle of the range, falls to 0 at its bounds, and nears −1 beyond them.
    With several channels, the one that is furthest out counts. The default scheme is ``"upwind"``.
    The first three are numbers, or arrays ``(B,)``, ``(*S)`` or ``(B, 1, *S)``.

    Args:
        lower: In the image's own units, such as Hounsfield's; it may be ``-math.inf``. None is the
            mean within the start, less two standard deviations.
        upper: Likewise.
        curvature: Raising it keeps the contour from leaking through narrow bridges. Lower it for
            thin parts; at 0, the contour fills all within the range that touches the start.
        softness: How far within a bound, in the image's units, the speed reaches ½. The default is
            half of the range; in :func:`segment`, less if the start lies nearer to a bound.

    Raises:
        ValueError: If ``lower`` is not below ``upper``, ``curvature`` is negative, or ``softness``
            is not positive.

    References:
        After ITK's ``ThresholdSegmentationLevelSetImageFilter``.
    """

    lower: Weight | np.ndarray | None = None
    upper: Weight | np.ndarray | None = None
    curvature: Weight | np.ndarray = 0.5
    _: KW_ONLY
    softness: float | None = None

    _weights: ClassVar = {
        "lower": ("bound", 1),
        "upper": ("bound", 1),
        "curvature": ("curvature", 1),
    }
    _defaults: ClassVar = Defaults(eps=0.75, dt1=0.5, diffusion=0.004, well=6.0, paper_dt2=0.001)
    _scheme: ClassVar = "upwind"

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, value, beyond in (("lower", self.lower, -1), ("upper", self.upper, 1)):
            if not (value is None or isinstance(value, Tensor) or value == beyond * math.inf):
                _checks.number(name, value)
        check_order(self.lower, self.upper)
        if all(isinstance(x, Real) and math.isinf(x) for x in (self.lower, self.upper)):
            raise ValueError("Both bounds are infinite; give one that is finite, or None.")
        if self.softness is not None:
            _checks.positive("softness", self.softness)

    def _well(self) -> float:
        """It keeps the front steep against the diffusion that curvature is on a flat φ."""
        weight = self.curvature if isinstance(self.curvature, Real) else Threshold.curvature
        return self._defaults.well * float(weight)  # type: ignore[arg-type]


@dataclass(frozen=True)
class ChanVese(Model):
    """Region model: ``φ_t = (μκ − ν − λ₁‖I − c_in‖² + λ₂‖I − c_out‖²) δ(φ)``.

    The default weights suit a contrast of about 1 between the regions. Each of the four is a
    number, or an array ``(B,)``, ``(*S)`` or ``(B, 1, *S)``.

    Args:
        mu: Raising it smooths the contour and removes small parts.
        nu: Positive shrinks the region everywhere, negative grows it.
        lambda1: Raising it makes the inside more uniform, and so smaller.
        lambda2: Raising it makes the outside more uniform, and so the inside larger.
        window: The side, in pixels along the finest axis, of the box in which the means are
            taken. None takes them over the whole image. Use a window for uneven lighting.
        width: The ρ of the Dirac (Eq. 12).

    Raises:
        ValueError: If ``window`` is even or below 3, or a number other than ``nu`` is negative.

    References:
        :ref:`Chan and Vese <chan-vese>`, as in :ref:`Zhang et al. <zhang>`, Section 5.5.
    """

    mu: Weight | np.ndarray = 0.1
    nu: Weight | np.ndarray = 0.0
    lambda1: Weight | np.ndarray = 1.0
    lambda2: Weight | np.ndarray = 1.0
    window: int | None = None
    _: KW_ONLY
    width: float = 1.0

    _weights: ClassVar = {
        "mu": ("curvature", 1),
        "nu": ("speed", -1),
        "lambda1": ("lambda1", 1),
        "lambda2": ("lambda2", 1),
    }
    _defaults: ClassVar = Defaults(eps=1.0, dt1=2.0, diffusion=0.04, well=0.0, paper_dt2=0.1)

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.positive("width", self.width)
        if self.window is not None:
            _checks.odd("window", self.window)

    def _gate(self) -> tuple[str, float]:
        return "lorentz", self.width


@dataclass(frozen=True)
class Force(Model):
    """Your own force: ``φ_t = (function(φ, image) + curvature·κ) · gate``, on the torch backend.

    A plain callable given as a model stands for ``Force(callable)``.

    Args:
        function: Takes φ, ``(B, 1, *S)``, and the image, ``(B, C, *S)`` or None. It returns a
            field that broadcasts to φ.
        curvature: Raising it smooths the contour.
        gate: ``"gradient"`` for ``|∇φ|``; ``"lorentz"`` or ``"cosine"`` for a Dirac.

    Raises:
        ValueError: If ``gate`` is unknown, or ``curvature`` is negative.

    References:
        :ref:`Zhang et al. <zhang>`, Eqs. 3 and 4.
    """

    function: Callable[..., Tensor]
    _: KW_ONLY
    curvature: Weight | np.ndarray = 0.0
    gate: str = "gradient"

    _weights: ClassVar = {"curvature": ("curvature", 1)}
    _defaults: ClassVar = Motion._defaults

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.choice("gate", self.gate, ("gradient", "lorentz", "cosine"))

    def _gate(self) -> tuple[str, float]:
        return self.gate, 1.0


@dataclass(frozen=True)
class GivenForce(Model):
    """``φ_t = (force·g + μ div(g n)) δ(φ)``, for solvers and refiners that work out the force.

    g is 1 unless they give it as ``edge``. ``width`` is the Dirac's ρ, and ``eps`` the ε of |∇φ|ε.
    """

    force: Weight = 0.0
    mu: Weight = 0.1
    _: KW_ONLY
    width: float = 1.0
    eps: float = ChanVese._defaults.eps

    _weights: ClassVar = {"force": ("speed", 1), "mu": ("curvature", 1)}
    _defaults: ClassVar = ChanVese._defaults

    def _gate(self) -> tuple[str, float]:
        return "lorentz", self.width

    def _eps(self) -> float:
        return self.eps


def as_model(model: Model | Callable[..., Tensor]) -> Model:
    """The model itself, or the :class:`Force` of a callable."""
    if isinstance(model, Model):
        return model
    if callable(model) and not isinstance(model, type):
        return Force(model)
    raise TypeError(
        f"model must be an instance such as ChanVese() or a callable force; got {model!r}."
    )
