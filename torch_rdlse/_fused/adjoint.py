"""The stages of a step's adjoint, in the order that they run.

``x_grad`` is the gradient of the loss with respect to ``x``. The Laplacian is its own transpose,
and the divergence is the negative transpose of the gradient, borders included.
"""

from .._equation.terms import RIDGE_SLOPE
from .forward import Geometry, Reaction, Regions, has_edge_in_flux, put_moments
from .language import Block, StencilPoint
from .pieces import (
    add_up,
    diffused,
    divergence,
    dot,
    gradient,
    laplacian,
    memberships,
    second_difference,
    sign,
)
from .upwind import from_corners


def _credit(at: StencilPoint, term: str, grad: Block, channel: int = 0) -> None:
    """Add to a term's gradient if it is wanted."""
    if term in at.spec.wanted and term in at.spec.uniform:
        at.total(term, grad)
    elif term in at.spec.wanted:
        at.accumulate(f"{term}_grad", grad, channel)


def _through_means(at: StencilPoint) -> Block:
    """The cotangent, plus what reaches the later state through the region means taken of it."""
    grad, channels = at.read("cotangent"), range(at.spec.channels)
    sides = memberships(at, at.read("later_phi"))
    image = [at.read("image", c) for c in channels]
    sum_grads = []
    for side, (_, slope) in enumerate(sides):
        first = side * (len(channels) + 1)
        sum_grads.append([at.read("moment_grads", first + 1 + c) for c in channels])
        grad = grad + slope * (at.read("moment_grads", first) + dot(sum_grads[side], image))
    for c in channels:
        _credit(at, "image", add_up(sides[k][0] * sum_grads[k][c] for k in (0, 1)), c)
    return grad


def pull(at: StencilPoint) -> None:
    """Complete the cotangent, which the later step could not: its sums were not yet known."""
    at.write("pulled", _through_means(at))


def finish(at: StencilPoint) -> None:
    """Complete the cotangent of the first state."""
    at.write("out", _through_means(at))


def _regions_adjoint(at: StencilPoint, regions: Regions, force_grad: Block) -> None:
    channels, scale = range(at.spec.channels), at.constant("region_scale")
    _credit(at, "lambda1", -force_grad * regions.misfits[0])
    _credit(at, "lambda2", force_grad * regions.misfits[1])
    residual_grads = [
        [2 * regions.weights[k] * force_grad * residual for residual in regions.residuals[k]]
        for k in (0, 1)
    ]
    both = [residual_grads[0][c] + residual_grads[1][c] for c in channels]
    for c in channels:
        _credit(at, "image", both[c] * regions.presence, c)
    presence_grad = dot(both, regions.image)
    factor_grads = [-dot(residual_grads[k], regions.sums[k]) for k in (0, 1)]
    moment_grads = []
    for k in (0, 1):
        inverse, other = regions.inverses[k], 1 - k
        own_presence_grad = (
            presence_grad * regions.presences[other] + factor_grads[other] * regions.inverses[other]
        )
        # d presence / d share = floor · inverse², and d factor / d share = −factor · inverse.
        share_grad = own_presence_grad * (at.constant("region_floor") * inverse)
        share_grad = (share_grad - factor_grads[k] * regions.factors[k]) * (inverse * scale)
        sum_grads = [grad * (-regions.factors[k] * scale) for grad in residual_grads[k]]
        moment_grads += [share_grad, *sum_grads]
    put_moments(at, moment_grads, "local_grads")


class _ReactionAdjoint:
    """Takes the gradient of Eq. 18's result back through each of its terms."""

    def __init__(self, step: Reaction, grad: Block) -> None:
        self.at, self.step, self.grad = step.at, step, grad
        zero = step.at.apply("add", 0.0, 0.0)
        self.phi_grad = self.smoothing_grad = grad
        self.dt_grad = self.edge_grad = self.gate_grad = self.norm_grad = self.push_grad = zero
        self.slope_grads, self.bend_grads = ([zero for _ in step.at.axes] for _ in range(2))
        self.drift_grads = [grad * slope for slope in step.geometry.slopes]

    def well(self) -> None:
        step = self.step
        self.phi_grad += self.grad * step.well_rate * step.well_slope
        rate = (step.well_rate < 1).choose(self.at.constant("well"), 0.0)
        self.dt_grad += self.grad * step.well * rate

    def viscosity(self) -> None:
        at, step = self.at, self.step
        for axis in at.axes:
            scale = at.grid_constant("half_inverse_h", axis)
            self.bend_grads[axis] += self.grad * step.fastest[axis] * scale
            to_drift = to_push = self.grad * step.bends[axis]
            if at.spec.drifts and at.spec.pushes_centrally:
                drift_leads = abs(step.drift[axis].value) > abs(step.push.value)
                to_drift, to_push = (
                    drift_leads.choose(to_drift, 0.0),
                    drift_leads.choose(0.0, to_push),
                )
            if at.spec.drifts:
                self.drift_grads[axis] += to_drift * sign(step.drift[axis].value)
            if at.spec.pushes_centrally:
                self.push_grad += to_push * sign(step.push.value)

    def upwind(self) -> None:
        at, step, grad = self.at, self.step, self.grad
        slope_grad = grad * step.push.value
        if "curvature" in at.spec.inputs:
            held, grad = step.on_ridge.choose(grad, 0.0), step.on_ridge.choose(0.0, grad)
            net_grad = held * step.outweighs.choose(step.ratio, 1.0)
            through_ratio = step.outweighs.choose(held * step.net / step.ridge_gate, 0.0)
            slope_grad, self.smoothing_grad = (
                grad * step.push.value + through_ratio,
                grad + net_grad,
            )
            self.push_grad += net_grad * step.ridge_gate
            gate_grad = net_grad * step.push.value - through_ratio * step.ratio
            self.gate_grad += (step.gate > RIDGE_SLOPE).choose(gate_grad, 0.0)
        self.push_grad += grad * step.slope.value
        own, slopes, self.bend_grads = step.slope.backward(slope_grad)
        self.phi_grad += own
        self.slope_grads = [a + b for a, b in zip(self.slope_grads, slopes, strict=True)]
        if at.spec.drifts:  # a capped push is what the drift leaves
            limit_grad = (self.push_grad - step.push.backward(self.push_grad)) * step.sign
            for axis, drift in enumerate(step.drift):
                self.drift_grads[axis] -= limit_grad * step.costs[axis] * sign(drift.value)

    def drift(self) -> None:
        for axis, drift in enumerate(self.step.drift):
            self.slope_grads[axis] += self.grad * drift.value
            raw_grad = drift.backward(self.drift_grads[axis])
            self.dt_grad += raw_grad * self.step.flow[axis]
            # The flow is ∇g − V. The caller takes its gradient on to both, once for all steps.
            _credit(self.at, "flow", raw_grad * self.step.dt, axis)

    def push(self) -> None:
        at, step = self.at, self.step
        if not at.spec.upwind:
            self.gate_grad += self.grad * step.push.value
            self.push_grad += self.grad * step.gate
        raw_grad = step.push.backward(self.push_grad)
        self.dt_grad += raw_grad * step.force()
        force_grad = raw_grad * step.dt
        if "speed" in at.spec.inputs and "edge" in at.spec.inputs:
            _credit(at, "speed", force_grad * at.read("edge"))
            self.edge_grad += force_grad * at.read("speed")
        elif "speed" in at.spec.inputs:
            _credit(at, "speed", force_grad)
        if "image" in at.spec.inputs:
            _regions_adjoint(at, step.regions, force_grad)

    def smoothing(self) -> None:
        at, step = self.at, self.step
        at.write("divergence_grad", self.smoothing_grad * step.rate.value)
        raw_grad = step.rate.backward(self.smoothing_grad * step.divergence)
        _credit(at, "curvature", raw_grad * step.dt * step.braked_gate)
        self.dt_grad += raw_grad * at.read("curvature") * step.braked_gate
        gate_grad = raw_grad * (step.dt * at.read("curvature"))
        if at.spec.advective:
            self.edge_grad += gate_grad * step.curvature_gate
            gate_grad = gate_grad * at.read("edge")
        if at.spec.gate == "gradient":
            self.norm_grad += gate_grad
        else:
            self.gate_grad += gate_grad

    def gates(self) -> None:
        step, geometry = self.step, self.step.geometry
        if self.at.spec.gate != "gradient":
            self.phi_grad += self.gate_grad * step.gate_slope
            return
        inverse = geometry.inverse_norm
        along = (self.norm_grad + self.gate_grad * (2 - step.gate * inverse)) * inverse
        for axis, slope in enumerate(geometry.slopes):
            self.slope_grads[axis] += along * slope


def has_slope_grad(at: StencilPoint) -> bool:
    """Whether ∇φ enters Eq. 18 other than through the normals."""
    return at.spec.gate == "gradient" or at.spec.drifts


def reaction_adjoint(at: StencilPoint) -> None:
    """Back through Eq. 19, and through all of Eq. 18 that is pointwise."""
    spec, step = at.spec, Reaction(at)
    source = "pulled" if spec.moments else "cotangent"
    _credit(at, "dt2", laplacian(at, source) * step.result)
    back = _ReactionAdjoint(step, diffused(at, source))
    for present, term in (
        (spec.well, back.well),
        (spec.upwind, back.upwind),
        (spec.viscous, back.viscosity),
        (spec.drifts, back.drift),
        (spec.pushes, back.push),
        ("curvature" in spec.inputs, back.smoothing),
        (True, back.gates),
    ):
        if present:
            term()
    _credit(at, "dt1", back.dt_grad)
    _credit(at, "edge", back.edge_grad)
    at.write("direct_grad", back.phi_grad)
    if has_slope_grad(at):
        for axis in at.axes:
            at.write("slope_grad", back.slope_grads[axis], axis)
    if spec.viscous or spec.upwind:
        for axis in at.axes:
            at.write("bend_grad", back.bend_grads[axis], axis)


def normals_adjoint(at: StencilPoint) -> None:
    """Back through div(g n), to the slopes of φ."""
    geometry = Geometry(at)
    scale = geometry.inverse_norm
    normal = [slope * scale for slope in geometry.slopes]
    flux_grads = [-slope for slope in gradient(at, "divergence_grad")]
    along = dot(normal, flux_grads)
    if has_edge_in_flux(at):
        _credit(at, "edge", along)
        scale = scale * at.read("edge")
    for axis in at.axes:
        grad = scale * (flux_grads[axis] - normal[axis] * along)
        if has_slope_grad(at):
            grad = grad + at.read("slope_grad", axis)
        at.write("full_slope_grad", grad, axis)


def gather(at: StencilPoint) -> None:
    """Back through the differences, to φ."""
    grad = at.read("direct_grad")
    if "curvature" in at.spec.inputs:
        grad = grad - divergence(at, "full_slope_grad")
    elif has_slope_grad(at):
        grad = grad - divergence(at, "slope_grad")
    if at.spec.viscous or at.spec.upwind:
        grad = grad + add_up(second_difference(at, "bend_grad", axis, axis) for axis in at.axes)
    at.write("out", grad + from_corners(at) if at.spec.upwind else grad)
