"""From a model and a grid to a scheme and its default time steps."""

from torch import Tensor

from .models import GAC, ChanVese, Model, Threshold
from .terms import Scheme, curvature_limit, diffusion_limit, gate_peak, push_limit

PAPER_EPS = 1e-10
PAPER_DT1 = 0.1


def _size(model: Model, term: str) -> float:
    """The size of the model's own weight for a term. A tensor is not read, and counts as 1."""
    if term == "curvature" and isinstance(model, GAC):  # it keeps its long step, and is capped
        return 0.0
    if term == "speed" and isinstance(model, Threshold):
        return 1.0
    for name, (filled, _) in model._weights.items():
        if filled == term:
            value = getattr(model, name)
            return 1.0 if isinstance(value, Tensor) else abs(float(value))
    return 0.0


def window_radii(window: int, spacing: tuple[float, ...]) -> tuple[int, ...]:
    """The radius along each axis of a box that is ``window`` pixels along the finest one."""
    return tuple([round(window // 2 * min(spacing) / h) for h in spacing])


def choose_scheme(
    model: Model, spacing: tuple[float, ...], *, kind: str, dt1: float | None, well: bool
) -> Scheme:
    """The scheme of a ``kind`` for a model; ``dt1`` is the user's, if any."""
    gate, width = model._gate()
    window = model.window if isinstance(model, ChanVese) else None
    radii = window_radii(window, spacing) if window else ()
    if kind == "paper":
        return Scheme(spacing, gate, False, PAPER_EPS, width, 0.0, radii)
    strength = model._well() / min(spacing) if well else 0.0
    upwind = kind == "upwind" and gate == "gradient"  # under a Dirac, no speed moves along ∇φ
    scheme = Scheme(spacing, gate, True, model._eps(), width, strength, radii, upwind=upwind)
    if dt1 is not None:
        # A long step needs a large ε. Raising ε keeps the cap from slowing the curvature flow.
        needed = dt1 * _size(model, "curvature") / (2 * diffusion_limit(spacing))
        needed = 1.25 * needed * gate_peak(scheme)
        scheme = scheme._replace(eps=max(scheme.eps, min(needed, 1.0)))
    return scheme


def reaction_limit(model: Model, scheme: Scheme) -> float:
    """The largest Δt₁ at which no cap acts on the model's own curvature and speed weights."""
    curvature = _size(model, "curvature") * gate_peak(scheme) / curvature_limit(scheme)
    return 1 / max(curvature, _size(model, "speed") / push_limit(scheme), 1e-12)


def default_steps(model: Model, scheme: Scheme) -> tuple[float, float]:
    """Δt₁ and Δt₂."""
    limit = diffusion_limit(scheme.spacing)
    if not scheme.stable:
        return PAPER_DT1, min(model._defaults.paper_dt2, limit)
    longest = model._defaults.dt1 * (min(scheme.spacing) if scheme.gate == "gradient" else 1)
    return min(longest, 0.9 * reaction_limit(model, scheme)), model._defaults.diffusion * limit
