"""Random masks on a grid of 2 or 3 axes."""

import numpy as np
import skimage.draw
import skimage.measure
from numpy.random import Generator

from .patterns import Shape, fractal, log_uniform


def _offsets(shape: Shape, centre: np.ndarray) -> list[np.ndarray]:
    return [x - float(c) for x, c in zip(np.indices(shape, np.float32, True), centre, strict=True)]


def _anywhere(random: Generator, shape: Shape) -> np.ndarray:
    return random.uniform(0.05, 0.95, len(shape)) * shape


def _direction(random: Generator, ndim: int) -> np.ndarray:
    step = random.standard_normal(ndim)
    return step / np.linalg.norm(step)


def ellipsoid(
    random: Generator, shape: Shape, centre: np.ndarray, radius: float, stretched: float
) -> np.ndarray:
    """The squared distance from the centre, in radii."""
    axes = np.linalg.qr(random.standard_normal((len(shape),) * 2))[0]
    axes /= radius * np.exp(random.normal(0, stretched, (len(shape), 1)))
    offsets = _offsets(shape, centre)
    along = [sum(float(a) * x for a, x in zip(row, offsets, strict=True)) for row in axes]
    return np.square(along).sum(0)


def rod(
    shape: Shape, start: np.ndarray, step: np.ndarray, radii: tuple[float, float]
) -> np.ndarray:
    """A mask from ``start`` to ``start + step``, which tapers from one radius to the other."""
    pairs = list(zip(_offsets(shape, start), step.tolist(), strict=True))
    along = np.clip(sum(x * s for x, s in pairs) / float(step @ step), 0, 1)
    apart = sum((x - along * s) ** 2 for x, s in pairs)
    return apart < (radii[0] + along * (radii[1] - radii[0])) ** 2


def _polygon(random: Generator, shape: Shape, centre: np.ndarray, radius: float) -> np.ndarray:
    if random.random() < 0.6:
        half = radius * np.exp(random.normal(-0.3, 0.5, 2))
        corners = half * [(-1, -1), (-1, 1), (1, 1), (1, -1)]
        corners += random.normal(0, radius * log_uniform(random, 0.01, 0.3), (4, 2))
    else:
        angles = np.sort(random.uniform(0, 2 * np.pi, random.integers(3, 10)))
        corners = np.c_[np.cos(angles), np.sin(angles)] * radius
        corners *= random.uniform(0.7, 1.8, (len(angles), 1))
    return skimage.draw.polygon2mask(shape, corners + centre)


def body(random: Generator, shape: Shape, centre: np.ndarray, radius: float) -> np.ndarray:
    """A polygon or an ellipsoid, smooth or ragged."""
    if len(shape) == 2 and random.random() < 0.4:
        return _polygon(random, shape, centre, radius)
    distance = ellipsoid(random, shape, centre, radius, 0.35)
    if radius > 5 and random.random() < 0.65:
        distance += random.uniform(0, 0.45) * fractal(random, shape, radius)
    return distance < 1


def limbs(random: Generator, shape: Shape, centre: np.ndarray, radius: float) -> list[np.ndarray]:
    """The segments of a jointed limb that leaves a body."""
    heading, width = _direction(random, len(shape)), max(radius * log_uniform(random, 0.05, 0.4), 1)
    joint, parts = centre + 0.6 * radius * heading, []
    for _ in range(random.integers(1, 4)):
        step, end = heading * radius * random.uniform(0.5, 1.3), width * random.uniform(0.6, 1.05)
        parts.append(rod(shape, joint, step, (width, end)))
        joint, width = joint + step, max(end, 0.8)
        heading = heading + 0.7 * _direction(random, len(shape))
        heading /= np.linalg.norm(heading)
    return parts


def figure(random: Generator, shape: Shape, radius: float) -> list[np.ndarray]:
    """The parts of one thing: a creature, a machine, a pole, a bush or a stretch of ground."""
    centre, kind = _anywhere(random, shape), random.random()
    if kind < 0.1:
        return [fractal(random, shape, 2 * radius) > random.uniform(0.3, 1.1)]
    if kind < 0.2:
        step = _direction(random, len(shape)) if random.random() < 0.4 else np.eye(len(shape))[0]
        step, width = step * radius * random.uniform(2, 6), log_uniform(random, 1, 4)
        sign = [body(random, shape, centre, 3 * width)] if random.random() < 0.5 else []
        return [rod(shape, centre, step, (width, width)), *sign]
    parts = [body(random, shape, centre, radius)]
    for _ in range(random.choice([0, 1, 2, 3, 5])):
        place = centre + radius * random.uniform(0.5, 1.2) * _direction(random, len(shape))
        size, kind = radius * log_uniform(random, 0.2, 0.8), random.random()
        if kind < 0.5:
            parts += limbs(random, shape, centre, radius)
        elif kind < 0.9:
            parts.append(body(random, shape, place, size))
        else:  # a wheel
            distance = ellipsoid(random, shape, place, size + 3, 0.15)
            parts.append((distance < 1) & (distance > random.uniform(0.2, 0.7)))
    return parts


def tree(random: Generator, shape: Shape, radius: float) -> np.ndarray:
    """Winding branches, as of vessels or cracks, that thin out to a pixel."""
    mask, winding = np.zeros(shape, bool), random.choice([0, 0.2, 0.5, 0.8], p=(0.1, 0.3, 0.4, 0.2))
    heading = _direction(random, len(shape)) if random.random() < 0.8 else np.eye(len(shape))[-1]
    tips = [(_anywhere(random, shape) - heading * shape[0] / 4, heading, radius)]
    for _ in range(random.integers(8, 50 if len(shape) == 2 else 20)):
        joint, heading, width = tips.pop(0)
        step, end = heading * random.uniform(4, 12), max(width * random.uniform(0.85, 1.05), 0.55)
        mask |= rod(shape, joint, step, (width, end))
        branches = [(winding, end), (1.2, max(0.6 * end, 0.55))][: 1 + (random.random() < 0.2)]
        for turn, thickness in branches:
            turned = heading + turn * _direction(random, len(shape))
            tips.append((joint + step, turned / np.linalg.norm(turned), thickness))
    return mask


def spot(random: Generator, within: np.ndarray, radius: float) -> np.ndarray:
    """A marking on a mask that is not empty."""
    places = np.argwhere(within)
    centre = places[random.integers(len(places))].astype(float)
    if random.random() < 0.35:
        step, width = _direction(random, within.ndim) * 5 * radius, max(radius / 4, 0.7)
        return within & rod(within.shape, centre - step / 2, step, (width, width))
    return within & body(random, within.shape, centre, radius)


def as_polygons(mask: np.ndarray, tolerance: float) -> np.ndarray:
    """A 2D mask, with each outline replaced by a polygon that stays within so many pixels of it."""
    result = np.zeros(mask.shape, bool)
    for outline in skimage.measure.find_contours(np.pad(mask, 1).astype(float), 0.5):
        corners = skimage.measure.approximate_polygon(outline - 1, tolerance)
        if len(corners) > 3:
            result ^= skimage.draw.polygon2mask(mask.shape, corners)
    return result


def crowd(random: Generator, shape: Shape, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """Labels of ellipsoids, some of which touch, and the distance to each one's centre in radii."""
    labels, nearest = np.zeros(shape, np.uint8), np.full(shape, 9, np.float32)
    count = log_uniform(random, 0.05, 0.9) * np.prod(shape) / (1.7 * radius) ** len(shape)
    variety = random.uniform(0.1, 0.45)
    for label in range(1, int(np.clip(count, 1, 30)) + 1):
        size = max(radius * np.exp(random.normal(0, variety)), 1.7)
        distance = ellipsoid(random, shape, _anywhere(random, shape), size, 0.18)
        labels[distance < nearest] = label
        nearest = np.minimum(nearest, distance)
    nearest = np.sqrt(nearest) + random.uniform(0, 0.12) * fractal(random, shape, radius)
    return labels * (nearest < 1), nearest
