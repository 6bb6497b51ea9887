"""The stages of a step: normals, reaction, diffusion. The twin of ``_equation/reaction.py``."""

from .._equation.terms import COURANT, RIDGE_SLOPE
from .language import Block, StencilPoint
from .pieces import (
    Capped,
    add_up,
    cap,
    cap_rate,
    derivative,
    diffused,
    dirac,
    divergence,
    dot,
    gradient,
    memberships,
    second_difference,
    second_differences,
    well,
)
from .upwind import UpwindSlope


class Geometry:
    """∇φ, its regularised norm, and the gate |∇φ|² / |∇φ|ε."""

    def __init__(self, at: StencilPoint) -> None:
        self.slopes = gradient(at, "phi")
        steepness = dot(self.slopes, self.slopes)
        padded = steepness + at.constant("eps_squared")
        self.inverse_norm = padded.rsqrt()
        self.norm, self.gate = padded * self.inverse_norm, steepness * self.inverse_norm


class Regions:
    """The Chan-Vese force. Each list holds the inside's entry and then the outside's."""

    def __init__(self, at: StencilPoint) -> None:
        channels, scale = range(at.spec.channels), at.constant("region_scale")
        moments = [at.read("moments", index) * scale for index in range(at.spec.moments)]
        sides = moments[: len(channels) + 1], moments[len(channels) + 1 :]
        self.image = [at.read("image", channel) for channel in channels]
        self.sums = [side[1:] for side in sides]
        self.inverses = [1 / (side[0] + at.constant("region_floor")) for side in sides]
        self.presences = [sides[k][0] * self.inverses[k] for k in (0, 1)]
        self.presence = self.presences[0] * self.presences[1]
        self.factors = [self.inverses[k] * self.presences[1 - k] for k in (0, 1)]
        self.residuals = [
            [self.presence * self.image[c] - self.factors[k] * self.sums[k][c] for c in channels]
            for k in (0, 1)
        ]
        self.misfits = [dot(residuals, residuals) for residuals in self.residuals]
        self.weights = [-at.read("lambda1"), at.read("lambda2")]

    def force(self, dt: Block | float = 1.0) -> Block:
        """A quadratic in the inside's residual, with coefficients that are mostly uniform."""
        inner, outer = (dt * weight for weight in self.weights)
        gaps = [self.factors[0] * a - self.factors[1] * b for a, b in zip(*self.sums, strict=True)]
        result = outer * dot(gaps, gaps)
        for residual, gap in zip(self.residuals[0], gaps, strict=True):
            result = result + residual * ((inner + outer) * residual + 2 * outer * gap)
        return result


class Reaction:
    """Eq. 18 at a point. The adjoint reads the intermediate values; unused ones compile away."""

    def __init__(self, at: StencilPoint, *, stored_gates: bool = False) -> None:
        self.at, spec = at, at.spec
        self.phi, self.dt, self.geometry = at.read("phi"), at.read("dt1"), Geometry(at)
        if stored_gates:
            self.curvature_gate, self.gate = at.read("gates", 0), at.read("gates", 1)
        elif spec.gate == "gradient":
            self.curvature_gate, self.gate = self.geometry.norm, self.geometry.gate
        else:
            self.gate, self.gate_slope = dirac(at, self.phi)
            self.curvature_gate = self.gate
        terms = (
            ("curvature" in spec.inputs and not spec.upwind, self._smoothing),
            (spec.pushes and not spec.upwind, self._push),
            (spec.drifts, self._drift),
            (spec.upwind, self._upwind),
            (spec.viscous, self._viscosity),
        )
        changes = [term() for present, term in terms if present]
        if changes and spec.gate == "gradient":  # they share the factor 1/(2h)
            changes = [add_up(changes)]
        self.result = add_up([self.phi, *changes])
        if spec.well:
            self.result = self.result + self._well()

    def _smoothing(self) -> Block:
        at = self.at
        self.braked_gate = self.curvature_gate
        if at.spec.advective:
            self.braked_gate = self.braked_gate * at.read("edge")
        self.rate = cap_rate(at, self.dt * at.read("curvature"), self.braked_gate)
        self.divergence = divergence(at, "flux")
        return self.rate.value * self.divergence

    def _push(self) -> Block:
        if "image" in self.at.spec.inputs:
            self.regions = Regions(self.at)
        self.push = cap(self.at, self.force(self.dt), "push_limit")
        return self.push.value * self.gate

    def _upwind(self) -> Block:
        """The speed's term, and the curvature's."""
        at, raw, limit = self.at, self.force(self.dt), self.at.constant("push_limit")
        if at.spec.drifts:
            self.costs = [
                limit * (2 / COURANT) * at.grid_constant("half_inverse_h", k) for k in at.axes
            ]
            limit = (limit - dot(self.costs, (abs(x.value) for x in self.drift))).max(0.0)
        self.push = Capped(raw, raw.min(limit).max(-limit))
        self.sign = (self.push.value > 0).choose(1.0, -1.0)
        self.slope = UpwindSlope(at, self.sign)
        change = self.push.value * self.slope.value
        if "curvature" not in at.spec.inputs:
            return change
        push, smoothing, self.ridge_gate = (
            self.push.value,
            self._smoothing(),
            self.gate.max(RIDGE_SLOPE),
        )
        self.net, self.ratio = (
            push * self.ridge_gate + smoothing,
            self.slope.value / self.ridge_gate,
        )
        self.on_ridge = (push * smoothing < 0).choose(self.ridge_gate, 0.0) > self.slope.value
        self.outweighs = push * self.net > 0
        held = self.net * self.outweighs.choose(self.ratio, 1.0)
        return self.on_ridge.choose(held, change + smoothing)

    def force(self, dt: Block | float = 1.0) -> Block:
        """``dt · (speed·g + region)``."""
        at, forces = self.at, []
        if "speed" in at.spec.inputs:
            speed = dt * at.read("speed")
            forces.append(speed * at.read("edge") if "edge" in at.spec.inputs else speed)
        if "image" in at.spec.inputs:
            forces.append(self.regions.force(dt))
        return add_up(forces)

    def _drift(self) -> Block:
        at = self.at
        self.flow = []
        for axis in at.axes:
            parts = [-at.read("velocity", axis)] if "velocity" in at.spec.inputs else []
            if at.spec.advective:
                parts.append(derivative(at, "edge", axis))
            self.flow.append(add_up(parts))
        self.drift = [cap(at, self.dt * flow, "travel_limit") for flow in self.flow]
        return dot((drift.value for drift in self.drift), self.geometry.slopes)

    def _viscosity(self) -> Block:
        at, spec = self.at, self.at.spec
        self.bends, self.fastest = [], []
        for axis in at.axes:
            speeds = [abs(self.drift[axis].value)] if spec.drifts else []
            speeds += [abs(self.push.value)] if spec.pushes_centrally else []
            self.fastest.append(speeds[0].max(speeds[1]) if len(speeds) == 2 else speeds[0])
            scale = at.grid_constant("half_inverse_h", axis)
            self.bends.append(second_difference(at, "phi", axis) * scale)
        if spec.isotropic and not spec.drifts:  # one speed and one scale serve every axis
            return self.fastest[0] * (second_differences(at, "phi") * scale)
        return dot(self.fastest, self.bends)

    def _well(self) -> Block:
        self.well_rate = (self.dt * self.at.constant("well")).min(1.0)
        self.well, self.well_slope = well(self.phi)
        return self.well_rate * self.well


def has_edge_in_flux(at: StencilPoint) -> bool:
    return "edge" in at.spec.inputs and not at.spec.advective


def _stores_gates(at: StencilPoint) -> bool:
    return at.spec.gate == "gradient" and "curvature" in at.spec.inputs


def normals(at: StencilPoint) -> None:
    """flux = g n."""
    _write_flux(at, Geometry(at))


def normals_and_gates(at: StencilPoint) -> None:
    """Also the gates that depend on ∇φ, which spares the reaction a second root."""
    geometry = Geometry(at)
    _write_flux(at, geometry)
    if _stores_gates(at):
        at.write("gates", geometry.norm, 0)
        at.write("gates", geometry.gate, 1)


def _write_flux(at: StencilPoint, geometry: Geometry) -> None:
    scale = geometry.inverse_norm
    if has_edge_in_flux(at):
        scale = scale * at.read("edge")
    for axis, slope in enumerate(geometry.slopes):
        at.write("flux", slope * scale, axis)


def reaction(at: StencilPoint) -> None:
    """Eq. 18."""
    at.write("half", Reaction(at, stored_gates=_stores_gates(at)).result)


def diffusion(at: StencilPoint) -> None:
    """Eq. 19, and the global region sums of the next step while its φ is at hand."""
    phi = diffused(at, "half")
    at.write("out", phi)
    if at.spec.moments and not at.spec.windowed:
        _measure(at, phi)


def measure(at: StencilPoint) -> None:
    """The region sums of φ; for a window, the fields that are still to be summed."""
    _measure(at, at.read("phi"))


def _measure(at: StencilPoint, phi: Block) -> None:
    moments = []
    for weight, _ in memberships(at, phi):
        moments += [weight, *(weight * at.read("image", c) for c in range(at.spec.channels))]
    put_moments(at, moments, "moments")


def put_moments(at: StencilPoint, values: list[Block], field: str) -> None:
    """Sum the values over the sample, or store them for the window to sum."""
    for index, value in enumerate(values):
        if at.spec.windowed:
            at.write(field, value, index)
        else:
            at.total(f"moment{index}", value)
