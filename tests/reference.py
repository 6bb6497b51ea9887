"""The equations of docs/numerics.md in plain NumPy, for one sample. It shares no code with ours."""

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
