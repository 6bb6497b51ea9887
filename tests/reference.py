"""The equations of docs/numerics.md in plain NumPy, for one sample. It shares no code with ours."""

import itertools

import numpy as np
from scipy import ndimage


def neighbours(f, axis, mirror=1):
    behind, ahead = np.roll(f, 1, axis), np.roll(f, -1, axis)
    np.moveaxis(behind, axis, 0)[0] = mirror * np.moveaxis(f, axis, 0)[0]
    np.moveaxis(ahead, axis, 0)[-1] = mirror * np.moveaxis(f, axis, 0)[-1]
    return behind, ahead


def grad(f, h, mirror=1):
    return np.stack([d(f, axis, h, mirror) for axis in range(f.ndim)])


def d(f, axis, h, mirror=1):
    behind, ahead = neighbours(f, axis, mirror)
    return (ahead - behind) / (2 * h[axis])


def dd(f, axis):
    return sum(neighbours(f, axis)) - 2 * f


def paper_edge(image, h, sigma):
    sigmas = [sigma * min(h) / step for step in h]
    radii = [int(np.ceil(3 * s)) for s in sigmas]
    smooth = [ndimage.gaussian_filter(c, sigmas, mode="nearest", radius=radii) for c in image]
    return 1 / (1 + sum((grad(c, h) ** 2).sum(0) for c in smooth))


def region(phi, image, lambda1, lambda2, h, window, stable):
    def total(f):
        if window is None:
            return f.sum()
        return ndimage.correlate(f, np.ones(sides), mode="constant")

    sides = [2 * round((window or 1) // 2 * min(h) / step) + 1 for step in h]
    absent = 0.01 * np.prod(sides) if window else 0.1 if stable else 1e-10
    force, presence = 0, 1
    for sign, weight in ((1, -lambda1), (-1, lambda2)):
        t = np.clip(2 * sign * phi, 0, 1)
        w = 3 * t**2 - 2 * t**3 if stable else 0.5 + np.arctan(sign * phi) / np.pi
        count = total(w)
        force = force + weight * sum((c - total(w * c) / (count + 1e-300)) ** 2 for c in image)
        presence = presence * count / (count + absent)
    return force * presence**2


def step(phi, h, dt1, dt2, *, gate, a, force, g=None, velocity=None, rho=1, eps=None, beta=0):
    """``eps=None`` is the paper's scheme."""
    stable, axes, h = eps is not None, range(phi.ndim), np.asarray(h)
    slope = grad(phi, h)
    length = np.sqrt((slope**2).sum(0) + (eps or 1e-10) ** 2)
    g = np.ones_like(phi) if g is None else g
    drift = np.zeros_like(slope) if velocity is None else -velocity
    flux = g * slope / length
    if gate == "gradient":
        smooth_gate, push_gate, push_cap = length, (slope**2).sum(0) / length, 0.75 / (1 / h).sum()
        if stable:
            smooth_gate, flux, drift = g * length, slope / length, drift + grad(g, h)
    elif gate == "cosine":
        smooth_gate = push_gate = (abs(phi) <= rho) * (1 + np.cos(np.pi * phi / rho)) / (2 * rho)
        push_cap = 1.5 * rho**2 / np.pi
    else:
        smooth_gate = push_gate = rho / np.pi / (rho**2 + phi**2)
        push_cap = 2 * np.pi * rho**2 / np.sqrt(3)
    rate, push, drift = dt1 * a * smooth_gate, dt1 * force, dt1 * drift
    new = phi.copy()
    if stable:
        rate, push = np.minimum(rate, eps / (1 / h**2).sum()), np.clip(push, -push_cap, push_cap)
        drift = np.clip(drift, -0.75 / (1 / h).sum(), 0.75 / (1 / h).sum())
        for i in axes:
            new += (
                np.maximum(abs(drift[i]), abs(push) * (gate == "gradient")) * dd(phi, i) / 2 / h[i]
            )
        new += dt1 * beta / min(h) * phi * abs(phi) * (1 - abs(phi)) / (1 + phi**2)
    new += (
        rate * sum(d(flux[i], i, h, -1) for i in axes) + push * push_gate + (drift * slope).sum(0)
    )
    return new + dt2 * sum(dd(new, i) / h[i] ** 2 for i in axes)


def shifted(f, offset):
    box = tuple(slice(1 + x, 1 + x + size) for x, size in zip(offset, f.shape, strict=True))
    return np.pad(f, 1, mode="edge")[box]


def upwind_step(phi, h, dt1, dt2, *, a, speed, g=None, velocity, eps, beta):
    h, axes, units = np.asarray(h), range(phi.ndim), np.eye(phi.ndim, dtype=int)
    g, q = np.ones_like(phi) if g is None else g, (1 / h**2).sum()
    slope, cap = grad(phi, h), 0.75 / (1 / h).sum()
    length = np.sqrt((slope**2).sum(0) + eps**2)
    drift = np.clip(dt1 * (grad(g, h) - velocity), -cap, cap)
    left = (0.75 - sum(abs(drift[i]) / h[i] for i in axes)) / np.sqrt(q)
    push = np.clip(dt1 * speed * g, -left, left)

    def rise(offset):
        return np.maximum(np.sign(push) * (shifted(phi, offset) - phi), 0) / np.linalg.norm(
            offset * h
        )

    up = np.sqrt(sum(np.maximum(rise(e), rise(-e)) ** 2 for e in units))
    for offset in filter(any, itertools.product((-1, 0, 1), repeat=phi.ndim)):
        up = np.maximum(up, rise(offset))
    kappa = sum(d(slope[i] / length, i, h, -1) for i in axes)
    smooth = np.minimum(dt1 * a * g * length, eps / q) * kappa
    central = np.maximum((slope**2).sum(0) / length, 0.1)
    net = push * central + smooth
    ridge = np.where(np.sign(net) == np.sign(push), net * up / central, net)
    new = phi + np.where((push * smooth < 0) & (up < central), ridge, push * up + smooth)
    for i, e in enumerate(units):
        new += (
            abs(drift[i]) * (np.where(drift[i] > 0, shifted(phi, e), shifted(phi, -e)) - phi) / h[i]
        )
    new += min(dt1 * beta / min(h), 1) * phi * abs(phi) * (1 - abs(phi)) / (1 + phi**2)
    flow = 0
    for e in (*units, *-units):
        other = shifted(speed, e)
        flow += ((other - speed) ** 2 <= 8 * other * speed) * (shifted(new, e) - new) / (e @ h) ** 2
    return new + dt2 * flow


def evolve_upwind(model, x, h, steps):
    phi, options = x["phi"], {"a": x["curvature"], "velocity": x.get("velocity", 0)}
    if type(model).__name__ == "GAC":
        options |= {"speed": x["balloon"], "g": x["edge"], "eps": 0.1, "beta": 0.3}
    else:
        margin = np.minimum(x["image"] - model.lower, model.upper - x["image"]).min(0)
        depth = 2 * margin / (model.upper - model.lower)
        speed = np.where(depth > 0, depth / 2, -4 * abs(depth) / (1 + 4 * abs(depth)))
        options |= {"speed": speed, "eps": 0.75, "beta": 6 * model.curvature}
    for _ in range(steps):
        phi = upwind_step(phi, h, x["dt1"], x["dt2"], **options)
    return phi


def evolve(model, x, h, steps, stable):
    """``x`` holds one sample's inputs by name."""
    phi, kind, g = x["phi"], type(model).__name__, x.get("edge")
    if kind in ("GAC", "EdgeBased") and g is None:
        g = paper_edge(x["image"], h, model.sigma)
    for _ in range(steps):
        if kind == "Motion":
            terms = {"gate": "gradient", "a": x["curvature"], "force": x["speed"], "eps": 0.1}
        elif kind == "GAC":
            terms = {"gate": "gradient", "a": 1, "force": x["balloon"] * g, "eps": 0.1, "beta": 0.3}
        elif kind == "EdgeBased":
            terms = {"gate": model.dirac, "a": x["length"], "force": x["balloon"] * g, "eps": 1}
            terms |= {"beta": 0.8, "rho": model.width}
        else:
            fit = region(phi, x["image"], x["lambda1"], x["lambda2"], h, model.window, stable)
            terms = {"gate": "lorentz", "a": x["mu"], "force": fit - x["nu"], "eps": 1}
        terms["eps"] = terms["eps"] if stable else None
        phi = step(phi, h, x["dt1"], x["dt2"], g=g, velocity=x.get("velocity"), **terms)
    return phi
