"""Generated images with known labels: photographs, micrographs and scans, after a fashion."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from .figures import crowd, ellipsoid, figure, tree
from .patterns import Shape, blur, depth_in, fractal, log_uniform, surface, warp, waves
from .photographs import snapshot


class Scene(NamedTuple):
    image: np.ndarray  # (3, *S)
    labels: np.ndarray  # classes, or in a photograph things, which get their classes later
    size: float  # of a typical object, in pixels
    parts: np.ndarray  # labels of regions that a network might put in the wrong class
    of_things: bool = False
    by_convention: bool = False  # the outline follows a rule that only a trained network knows
    glows: bool = False  # its objects are brighter than the rest
    detailed: bool = False  # its labels are of things, some of which are small or thin


def _photograph(random: Generator, shape: Shape) -> Scene:
    size = log_uniform(random, 0.09, 0.35) * shape[0]
    image, things, parts = snapshot(random, shape, size)
    return Scene(image, things, size, parts, of_things=True)


def _microscope(random: Generator, light: np.ndarray, stained: bool) -> np.ndarray:
    shape, column = light.shape[1:], [1] * (light.ndim - 1)
    tint = random.uniform(0.4, 1, (2, 3, *column)) if stained else np.ones((2, 1))
    clutter = log_uniform(random, *((0.03, 0.25) if stained else (0.001, 0.05)))
    image = light * tint[0] + clutter * fractal(random, shape, log_uniform(random, 4, 40)) * tint[1]
    noise = log_uniform(random, 0.003, 0.12) * np.sqrt(random.uniform(0.03, 0.4) + light.clip(0))
    image = image + noise * waves(random, shape, random.uniform(1, 1.6))
    return np.broadcast_to(-image if stained else image, (3, *shape))


def _cells(random: Generator, shape: Shape) -> Scene:
    size = log_uniform(random, 3, min(shape[0] / 6, 22))
    labels, radii = crowd(random, shape, size)
    levels = np.exp(random.normal(0, random.uniform(0.1, 0.7), labels.max() + 1))
    grain = np.exp(
        log_uniform(random, 0.05, 0.5) * fractal(random, shape, log_uniform(random, 2, 8))
    )
    dome = 1 + log_uniform(random, 0.1, 1.5) * (1 - radii**2).clip(0)
    light = (levels[labels] * (labels > 0) * grain * dome / dome.max())[None]
    softness = log_uniform(random, 0.6, min(2.2, size / 3))
    halo = random.uniform(0.1, 0.8) * blur(light, softness * random.uniform(2, 5))
    light = blur(light, softness) + halo + random.uniform(0, 0.2) * blur(light, size)
    # Where on the soft edge the outline is drawn differs from hand to hand.
    offset = softness * (random.normal(0, 0.35) + random.uniform(0, 0.3) * waves(random, shape, 12))
    mask = depth_in(labels > 0) + offset > 0 if random.random() < 0.2 else labels > 0
    image = _microscope(random, light, stained=random.random() < 0.25)
    return Scene(image, mask.astype(np.uint8), 1.3 * size, labels, glows=True)


def _sheaths(random: Generator, shape: Shape) -> Scene:
    """Cores with a wall each: two classes, of which one is thin."""
    size = log_uniform(random, 5, shape[0] / 5)
    cells, radii = crowd(random, shape, size)
    inner = random.uniform(0.5, 0.8) + 0.06 * waves(random, shape, size)
    labels = (cells > 0) * (1 + (radii < inner))
    between = random.uniform(0, 0.7) + random.uniform(0.05, 0.3) * fractal(random, shape, size / 2)
    wall = 1 + random.uniform(0.05, 0.25) * fractal(random, shape, size)
    core = random.uniform(0, 0.6) + random.uniform(0, 0.15) * fractal(random, shape, size / 2)
    shown = (radii < 1 + 0.5 / size * waves(random, shape, size)) * (1 + (radii < inner))
    light = blur(np.choose(shown, [between, wall, core])[None], log_uniform(random, 0.5, 1.5))
    return Scene(_microscope(random, light, False), labels.astype(np.uint8), size, cells)


def _organ(random: Generator, shape: Shape, size: float) -> np.ndarray:
    pieces = [x for _ in range(random.integers(1, 3)) for x in figure(random, shape, size)]
    return blur(np.any(pieces, 0)[None], log_uniform(random, 1, max(size / 4, 1.5)))[0] > 0.5


def _field_of_view(random: Generator, shape: Shape) -> np.ndarray:
    """A fan or a frame with a blanked corner. Their edges are no outlines."""
    places = np.indices(shape) / np.reshape(shape, (-1, *[1] * len(shape))) - 0.5
    seen = np.ones(shape, bool)
    for _ in range(random.integers(1, 4)):
        normal = random.standard_normal(len(shape))
        seen &= np.tensordot(normal / np.linalg.norm(normal), places, 1) < random.uniform(0.15, 0.5)
    corner = [random.choice([-1, 1]) * x > random.uniform(0.05, 0.4) for x in places]
    return seen & ~np.all(corner, 0)


def _scan(random: Generator, shape: Shape) -> Scene:
    """Grey tissues. The outline is a step, a ridge, very soft, or not there at all."""
    size = log_uniform(random, 0.15, 0.38) * shape[0]

    def tissue(low: float, high: float) -> np.ndarray:
        return surface(random, shape, np.full(3, random.uniform(low, high)), 0.1)[0]

    def stretches(lowest: float, highest: float) -> np.ndarray:
        return np.clip(random.uniform(lowest, highest) + waves(random, shape, size), 0, 1)

    image, parts = tissue(0.1, 0.7), np.zeros(shape, np.uint8)
    for part in range(1, random.integers(1, 5)):
        parts[other := _organ(random, shape, size * log_uniform(random, 0.5, 1.5))] = part
        image = np.where(other, tissue(0.05, 0.9), image)
    mask, centre = _organ(random, shape, size), random.uniform(0.35, 0.65, len(shape)) * shape
    if (form := random.random()) < 0.2:  # drawn as an ellipsoid
        mask = ellipsoid(random, shape, centre, size, 0.25) < 1
    elif form < 0.4:  # small, and long or flat
        size *= 0.7
        mask = ellipsoid(random, shape, centre, size, 0.5) < 1 + 0.3 * fractal(random, shape, size)
    depth, labels = depth_in(mask), mask.astype(np.uint8)
    kind = random.choice(["step", "soft", "ridge", "none"], p=(0.45, 0.17, 0.28, 0.1))
    if kind in ("step", "soft") or (kind == "ridge" and random.random() < 0.5):
        softness = log_uniform(random, *((0.2, 0.9) if kind == "step" else (1, 5)))
        drawn = random.normal(0, 1.5) + waves(random, shape, size)
        cover = 0.5 + 0.5 * np.tanh((depth + drawn * (0.3 if kind == "step" else 1)) / softness / 2)
        image = image + stretches(0.6, 2) * (tissue(0.1, 0.9) - image) * cover
    for _ in range(random.integers(1, 4) if kind == "ridge" else random.integers(3)):
        # Walls on the outline, or layers of other tissue beside it.
        half = random.uniform(0.8, 2.5)
        offset = random.normal(0.7, 2) if kind == "ridge" else -half - random.exponential(0.7)
        ridge = np.exp(-(((depth - offset - 0.6 * waves(random, shape, size)) / half) ** 2))
        level = random.uniform(0.7, 1.6) if random.random() < 0.6 else random.uniform(0, 0.2)
        image = image + (level - image) * ridge * stretches(-0.3, 1.3)
    if random.random() < 0.3:  # two classes with no edge between them
        labels += mask & (waves(random, shape, 2 * max(shape)) > 0)
    if kind != "step" and random.random() < 0.6:  # echoes and shadows
        image = image * np.exp(random.uniform(0.2, 0.8) * fractal(random, shape, size / 2))
    image = blur(image[None], random.uniform(0.3, 1.2))
    speckle = log_uniform(random, 0.02, 0.25) * waves(random, shape, log_uniform(random, 1, 3))
    image = image * (1 + speckle) + log_uniform(random, 0.003, 0.05) * random.standard_normal(shape)
    if random.random() < (0.15 if kind == "step" else 0.5):
        image = image * _field_of_view(random, shape)
    return Scene(np.broadcast_to(image, (3, *shape)), labels, size, parts, False, kind != "step")


def _anatomy(random: Generator, shape: Shape) -> Scene:
    """Many organs of all sizes, and vessels beside them. Some hardly differ from what is around."""
    things, count = np.zeros(shape, np.uint8), random.choice([0, 1, 2, 5, 9, 14])
    sizes = sorted(log_uniform(random, 2, shape[0] / 3.5) for _ in range(count))[::-1]
    masks = [_organ(random, shape, x) if x > 5 else figure(random, shape, x)[0] for x in sizes]
    trees = random.integers(count < 2, 3)
    masks += [tree(random, shape, log_uniform(random, 0.7, 3.5)) for _ in range(trees)]
    for thing, mask in enumerate(masks, 1):
        things[mask] = thing
    levels = random.normal(0, 0.2, len(masks) + 1) * (random.random(len(masks) + 1) < 0.8)
    levels[0], levels[count + 1 :] = 0, random.choice([-1, 1]) * log_uniform(random, 0.05, 0.5)
    fading = np.exp(random.uniform(0, 0.6) * waves(random, shape, 25))
    image = blur((levels[things] * fading)[None], random.uniform(0.5, 1.5))
    if random.random() < 0.7:  # whoever drew the labels was a little off
        image = warp(image, random.uniform(0.2, 0.8) * waves(random, shape, 10, len(shape)))
    image = surface(random, shape, np.full(3, 0.5), log_uniform(random, 0.02, 0.15)) + image
    image = image + log_uniform(random, 0.005, 0.06) * waves(random, shape, random.uniform(1, 1.8))
    grey = len(shape) == 3 or random.random() < 0.5
    return Scene(image[[0, 0, 0]] if grey else image, things, 5.0, things, detailed=True)


def _drawing(random: Generator, shape: Shape) -> Scene:
    """Flat colours with no noise."""
    size, things = log_uniform(random, 0.07, 0.3) * shape[0], np.zeros(shape, np.uint8)
    for thing in range(1, random.integers(2, 5)):
        things[np.any(figure(random, shape, size), 0)] = thing
    colours = random.random((random.choice([1, 3]), things.max() + 1))
    return Scene(np.broadcast_to(colours[:, things], (3, *shape)), things, size, things, True)


def scene(random: Generator, shape: Shape, chances: tuple[float, ...]) -> Scene:
    """``chances`` are those of a photograph, cells, sheaths, a scan, a drawing and anatomy."""
    kinds = (_photograph, _cells, _sheaths, _scan, _drawing, _anatomy)
    while True:
        found = kinds[random.choice(len(kinds), p=chances)](random, shape)
        if (
            np.bincount(found.labels.ravel()).max()
            < (0.999 if found.detailed else 0.99) * found.labels.size
        ):
            return found._replace(image=found.image.astype(np.float16))


def classes_of(random: Generator, scene: Scene, classes: int) -> np.ndarray:
    """Labels below ``classes``. In a photograph, the foremost thing is of class 1."""
    if not (scene.of_things or scene.detailed):
        return np.minimum(scene.labels, classes - 1)
    count = scene.labels.max() + 1
    names = random.integers(classes, size=count) * (random.random(count) < 0.25 * classes - 0.2)
    if scene.detailed and random.random() < 0.6:
        names = 1 + np.arange(count) % (classes - 1)
    names[0], names[-1] = 0, 1
    return names.astype(np.uint8)[scene.labels]
