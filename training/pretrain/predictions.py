"""Scores such as a network might give: coarse or sharp, soft or hard, right or wrong."""

import numpy as np
from numpy.random import Generator

import torch_rdlse as rd

from .figures import as_polygons, ellipsoid
from .patterns import Shape, blur, depth_in, fractal, log_uniform, stretch, warp, waves
from .scenes import Scene


def _cone(random: Generator, shape: Shape) -> np.ndarray:
    """A small object on a grid that resolves it: 1 at its centre, and falling without end."""
    stride = log_uniform(random, 1, 5.5 if len(shape) == 2 else 2)
    cells = tuple(round(size / stride) for size in shape)
    radius = log_uniform(random, 1.6, 4) * max(1, 1.5 / stride)
    centre = random.uniform(0.1, 0.9, len(cells)) * cells
    return stretch(1 - np.sqrt(ellipsoid(random, cells, centre, radius, 0.2)), shape)


def _with_volumes(scores: np.ndarray, volumes: np.ndarray, fairness: float = 1) -> np.ndarray:
    """Shifted so that each class wins its share of the pixels, or ``fairness`` of the way there.

    Training teaches a network not to lose volume, as a blur does; less so for rare classes.
    """
    scores = scores.copy()
    for k in range(1, len(scores)):
        margin = scores[k] - np.delete(scores, k, 0).max(0)
        excess = np.quantile(margin.ravel()[::7], max(1 - volumes[k], 0))
        scores[k] -= fairness * np.clip(excess, -0.8, 0.8)
    return scores


class _Predictor:
    """Each kind of prediction is ``(K, *S)``, in any unit."""

    def __init__(self, random: Generator, scene: Scene, labels: np.ndarray, classes: int) -> None:
        self.random, self.scene, self.labels, self.shape = random, scene, labels, labels.shape
        self.classes = np.arange(classes).reshape(-1, *[1] * labels.ndim)
        self.truth = (labels == self.classes).astype(np.float32)

    def _noise(self, shape: tuple[int, ...], length: float) -> np.ndarray:
        return waves(self.random, shape, length, len(self.classes))

    def _depths(self, shares: np.ndarray) -> np.ndarray:
        labels = shares.argmax(0)
        if len(shares) == 2:
            return np.stack([depth := depth_in(labels == 0), -depth])
        return np.stack([depth_in(mask) for mask in labels == self.classes])

    def _misjudged(self) -> np.ndarray:
        """The shares with an error of meaning."""
        random, scene = self.random, self.scene
        region = scene.parts == random.integers(scene.parts.max() + 1)
        if random.random() < 0.4 or region.mean() > 0.15:
            region = fractal(random, self.shape, scene.size) > 1.3
        wrong = np.where(region, random.integers(len(self.classes)), self.labels) == self.classes
        return self.truth + random.uniform(0.5, 1) * (wrong - self.truth)

    def _displaced(self, shares: np.ndarray, error: float, length: float) -> np.ndarray:
        return warp(shares, error * waves(self.random, self.shape, length, len(self.shape)))

    def _generosity(self, volumes: np.ndarray) -> np.ndarray:
        """A loss on the overlap makes a network generous to a small organ. A factor a class."""
        small = (volumes < 0.08) & (not self.scene.of_things)
        return np.exp(small * self.random.normal(0.22 if len(self.shape) == 3 else 0.1, 0.15))

    def _stride(self) -> float:
        longest = float(np.clip(1.3 * self.scene.size, 7, min(self.shape[0] / 4, 36)))
        if self.scene.by_convention and self.random.random() < 0.7:
            longest = min(longest, 10)
        return log_uniform(self.random, longest / 3.5, longest)

    def _cells(self, stride: float | np.ndarray) -> tuple[int, ...]:
        return tuple(np.maximum(np.round(np.divide(self.shape, stride)), 2).astype(int))

    def pooled(self) -> np.ndarray:
        """Right, but for its coarseness and for noise."""
        random = self.random
        shares = stretch(self.truth, self._cells(self._stride()), "area")
        if random.random() < 0.2:
            shares = blur(shares, random.uniform(0.2, 0.6))
        scores = self._bent(shares, straight=random.random() < 0.75)
        if random.random() < 0.8:
            noise = random.standard_normal(scores.shape, np.float32)
            scores += random.uniform(0.02, 0.22 if len(scores) == 2 else 0.15) * noise
        return stretch(scores, self.shape)

    def clean(self) -> np.ndarray:
        """Coarse and free of noise, and perhaps far surer of the background."""
        shares = stretch(self.truth, self._cells(log_uniform(self.random, 2, 8)), "area")
        shares[0] *= log_uniform(self.random, 0.7, 10)
        return stretch(shares, self.shape)

    def far(self) -> np.ndarray:
        """Scores that keep growing with the distance from the outline."""
        depths = self._depths(self.truth)
        return depths if self.random.random() < 0.75 else blur(depths, 0.6)

    def sure(self) -> np.ndarray:
        """Nearly right, on a fine grid, and far surer of the background than of small objects."""
        random = self.random
        depths = self._displaced(self._depths(self.truth), log_uniform(random, 0.2, 2), 20)
        depths = depths.clip(-log_uniform(random, 8, 60), log_uniform(random, 3, 30))
        depths[0] = -depths[1:].max(0)
        stride = log_uniform(random, 1, 2.2 if self.scene.detailed else 5)
        return stretch(stretch(depths, self._cells(stride), "area"), self.shape)

    def outlined(self) -> np.ndarray:
        """A mask that is off by up to some pixels, as ``refine_mask`` takes it with a ``reach``."""
        random, flat = self.random, len(self.shape) == 2
        reach = log_uniform(random, 2, float(np.clip(self.scene.size / 2, 2.5, 14)))
        if flat and random.random() < 0.65:
            labels = np.zeros_like(self.labels)
            for k in range(1, len(self.classes)):
                labels[as_polygons(self.labels == k, reach)] = k
        else:
            shares = self._displaced(blur(self.truth, reach / 3), reach / 3, 4 * reach + 4)
            labels = shares.argmax(0)
        return np.tanh(self._depths(labels == self.classes) / reach)

    def with_sure_object(self, scores: np.ndarray) -> np.ndarray:
        """One more small object, which the image need not show. It is to stay."""
        random, label = self.random, self.random.integers(1, len(self.classes))
        cone, rival = _cone(random, self.shape), np.delete(scores, label, 0).max(0)
        margin = scores[label] - rival
        if (self.labels[cone > -1] == label).any() or not (cone > 0).any():
            return scores
        height = np.abs(margin[cone > 0]).mean() * log_uniform(random, 0.15, 1)
        scores[label] = rival + np.maximum(margin, height * cone)
        self.labels = np.where(cone > 0, label, self.labels)
        return scores

    def with_weak_specks(self, scores: np.ndarray, label: int, most: float = 0.6) -> np.ndarray:
        """Single cells of a coarse grid in which a label wins, and should not.

        It wins by at ``most`` this share of the margin that was there.
        """
        random = self.random
        cells = self._cells(log_uniform(random, 6, 18) / (len(self.shape) - 1))
        others = np.flatnonzero(stretch(self.labels == label, cells, "area") == 0)
        if len(others) == 0:
            return scores
        bumps = np.zeros(cells, np.float32)
        bumps.flat[random.choice(others, random.integers(1, 5))] = 1
        bumps = stretch(blur(bumps[None], random.uniform(0.1, 1))[0], self.shape)
        margin = scores[label] - np.delete(scores, label, 0).max(0)
        bumps *= (1 + random.uniform(0.05, most)) / bumps.max()
        scores[label] -= np.minimum(margin, 0) * bumps
        return scores

    def _bent(self, shares: np.ndarray, straight: bool) -> np.ndarray:
        """From a straight line to the logarithm, which keeps falling away from the boundary."""
        floor = log_uniform(self.random, *((1, 50) if straight else (1e-3, 0.1)))
        return np.log1p(shares.clip(0) / floor) / np.float32(np.log1p(1 / floor))

    def strided(self) -> np.ndarray:
        """From a network with a stride."""
        random, scene, stride = self.random, self.scene, self._stride()
        shares = self._misjudged() if random.random() < 0.3 else self.truth
        uncertainty = random.uniform(0.25, 1)  # in strides: a network blurs about as far as it errs
        error = stride * uncertainty * log_uniform(random, 0.12, 0.45)
        error = min(error, random.uniform(0.3, 1.2)) if scene.by_convention else error
        length = max(stride, 4) * random.uniform(1.2, 4) * (1 + scene.by_convention)
        shares = self._displaced(shares, error, length)
        volumes, cells = shares.reshape(len(shares), -1).mean(1), self._cells(stride)
        if random.random() < (0.7 if scene.by_convention else 0.2):
            ramp = stride * (0.5 + 1.5 * uncertainty)  # scores that grow with the distance
            scores = stretch(np.tanh(self._depths(shares) / ramp), cells, "area") / 2
        else:
            shares = blur(stretch(shares, cells, "area"), 0.2 + 0.6 * uncertainty)
            scores = self._bent(shares, straight=random.random() < 0.35)
        if random.random() < (0.3 if scene.by_convention else 0.85):
            noise = self._noise(cells, 1) + random.uniform(0, 1) * self._noise(cells, 3)
            scores += log_uniform(random, 0.015, 0.13) * noise
        if scene.glows and random.random() < 0.7:  # it takes bright objects for larger
            light = stretch(scene.image[0].astype(np.float32), cells, "area")
            scores[1] += random.uniform(0.1, 0.8) * (light - light.min()) / np.ptp(light)
        scores = scores - scores.mean(0)
        scores *= np.exp(random.uniform(0, 0.4) * waves(random, cells, 3 + 12 / stride))
        scores = stretch(scores, self.shape)
        fairness = random.uniform(0.3, 1) if scene.of_things and len(scores) > 2 else 1
        scores = _with_volumes(scores, volumes * self._generosity(volumes), fairness)
        bias = (0.0, 0.04) if scene.by_convention else (0.04, 0.15)
        scores[1:] += random.normal(*bias, self.classes[1:].shape)
        return scores

    def probed(self) -> np.ndarray:
        """From a linear head on a backbone's patches: noisy, and far off where it is unsure."""
        random, parts, count = self.random, self.scene.parts, len(self.classes)
        cells = self._cells(np.clip(self.scene.size * log_uniform(random, 0.13, 0.6), 4, 22))
        shares = self._misjudged() if random.random() < 0.2 else self.truth
        whims = random.normal(0, random.uniform(0.0, 0.16), (count, parts.max() + 1))
        scores = blur(stretch(shares + whims[:, parts], cells, "area"), random.uniform(0.4, 0.9))
        scores += random.uniform(0, 0.7) * (blur(scores, random.uniform(1.5, 5)) - scores)
        broad = fractal(random, cells, random.uniform(4, 12), count)
        scores += random.uniform(0.04, 0.16) * broad
        scores += random.uniform(0.03, 0.08) * self._noise(cells, 1)
        # A head that has seen mostly background is shy of the rest.
        bias = (0.0, 0.25) if count == 2 else (0.05, 0.12)
        scores[1:] += random.normal(*bias, self.classes[1:].shape)
        return stretch(scores, self.shape)

    def _doubt(self) -> np.ndarray:
        """From 0 to 1: how far a network leans to the wrong side. Things suffer the most."""
        random, scene = self.random, self.scene
        of_parts = random.standard_normal(scene.parts.max() + 1)[scene.parts] * scene.of_things
        patches = fractal(random, self.shape, scene.size * random.uniform(0.6, 2))
        sides = np.where(self.labels > 0, 0.6, random.uniform(-2.5, -0.5))
        lean = 0.7 * of_parts + patches + (sides if scene.of_things else -0.5)
        return (random.uniform(0.05, 0.35) * lean).clip(0, 0.8)[None].astype(np.float32)

    def decoded(self) -> np.ndarray:
        """From a network with a decoder: soft and unsure in places, but about right."""
        random, shape = self.random, self.shape
        shares = self._misjudged() if random.random() < 0.15 else self.truth
        volumes = shares.reshape(len(shares), -1).mean(1)
        if random.random() < 0.6:  # it misses fine detail
            shares = blur(shares, log_uniform(random, 0.8, 3))
            shares = shares if self.scene.of_things else _with_volumes(shares, volumes)
        depths = self._depths(shares)
        depths[1:] += random.normal(-0.2 if self.scene.of_things else 0.45, 0.7)
        sharp = random.uniform(0, 0.4)
        scores = (1 - sharp) * np.tanh(depths / log_uniform(random, 2, 12)) + sharp * np.tanh(
            depths
        )
        scores -= blur(2 * self._doubt() * scores, log_uniform(random, 1, 4))
        scores = self._displaced(scores, log_uniform(random, 0.2, 1.5), random.uniform(5, 20))
        image = self.scene.image[:1].astype(np.float32)
        detail = random.normal(0, 0.6) * (image - blur(image, 3)) / (image.std() + 1e-3)
        scores[1:] += log_uniform(random, 0.005, 0.1) * (detail + self._noise(shape, 3)[1:])
        if random.random() < 0.5:
            scores = stretch(stretch(scores, self._cells(random.uniform(1.5, 4)), "area"), shape)
        if random.random() < 0.4:  # saved as probabilities, with few bits
            limit = random.uniform(0.6, 0.95)
            return scores.clip(-limit, limit)
        return scores * np.exp(random.uniform(0, 0.4) * fractal(random, shape, 30))

    def prompted(self) -> np.ndarray:
        """From a large network: sharp and nearly right, with ghosts of what it left out."""
        random, scene, shape = self.random, self.scene, self.shape
        if random.random() < 0.6:  # such as a shadow, which looks like the thing that casts it
            alike = fractal(random, shape, 1.5 * scene.size) > random.uniform(0.4, 1.2)
            self.labels = self.labels * ~alike if (self.labels * ~alike).any() else self.labels
        depths = self._depths(self.labels == self.classes)
        of_parts = random.standard_normal(scene.parts.max() + 1)[scene.parts]
        whims = 0.7 * of_parts + fractal(random, shape, scene.size * random.uniform(0.3, 1.2))
        near = np.exp(-depths[0].clip(0) / (scene.size * random.uniform(0.4, 3)))
        outside = 1 - (near * (random.uniform(0.2, 0.7) + 0.3 * whims)).clip(0, 0.92)
        inside = log_uniform(random, 0.2, 0.9) * np.exp(random.uniform(0.1, 0.5) * whims)
        sureness = blur(np.where(self.labels > 0, inside, outside)[None], random.uniform(1.5, 4))
        depths[1:] += random.normal(0, 0.5)
        scores = (np.tanh(depths / log_uniform(random, 1.2, 4)) * sureness).astype(np.float32)
        scores = self._displaced(scores, log_uniform(random, 0.3, 1.3), random.uniform(5, 20))
        cells = self._cells(random.uniform(1.5, 3.5))
        scores = stretch(scores, cells, "area") + random.uniform(0, 0.025) * self._noise(cells, 1)
        return stretch(scores, shape)

    def right(self) -> np.ndarray:
        """The truth: as a mask, or with ramps of any width."""
        if self.random.random() < 0.6:
            return self._saved(self.labels, smoothed=self.random.random() < 0.5)
        return np.tanh(self._depths(self.truth) / log_uniform(self.random, 1, 100))

    def traced(self) -> np.ndarray:
        """A mask as a hand draws it, a little off the image's edge. It counts as the truth."""
        random = self.random
        depths = self._depths(self.truth)
        depths[1:] += (
            random.normal(0, 0.9) + random.uniform(0, 1.2) * self._noise(self.shape, 12)[1:]
        )
        self.labels = depths.argmax(0)
        return self._saved(self.labels, smoothed=random.random() < 0.6)

    def hard(self) -> np.ndarray:
        """A saved mask at full size."""
        random = self.random
        if random.random() < 0.25:
            scores = self._displaced(self.truth, random.uniform(1, 2.5), 2 * self.shape[0])
        else:
            scores = self.decoded() if random.random() < 0.6 else self.strided()
        return self._saved(scores.argmax(0), smoothed=random.random() < 0.7)

    def _saved(self, labels: np.ndarray, *, smoothed: bool = True) -> np.ndarray:
        """A mask as it is, or as ``refine_mask`` hands it to the refiner."""
        masks = labels == self.classes
        if not smoothed:
            return masks.astype(np.float32)
        phi = [rd.refine_mask(x, shape=self.shape, block=1).phi for x in masks[len(masks) == 2 :]]
        return np.stack([-phi[0], phi[0]] if len(phi) == 1 else phi)

    def blocks(self) -> np.ndarray:
        """A coarse mask, after ``refine_mask`` has taken its staircase off."""
        random, shares = self.random, self.truth
        strides = np.full(len(self.shape), max(0.8 * self._stride(), 2))
        if len(strides) == 3 and random.random() < 0.4:  # thick slices
            strides[:] = random.uniform(3, 9), *[random.choice([1, 1, 2])] * 2
        if random.random() < 0.4:
            error = strides.mean() * log_uniform(random, 0.05, 0.3)
            shares = self._displaced(shares, error, strides.max() * random.uniform(2, 5))
        mode = "area" if random.random() < 0.8 else "nearest-exact"
        return self._saved(stretch(shares, self._cells(strides), mode).argmax(0))


# How often each kind of prediction comes
_OF_THINGS = {
    "pooled": 38,
    "strided": 10,
    "probed": 30,
    "decoded": 16,
    "prompted": 12,
    "right": 2,
    "traced": 1,
    "hard": 3,
    "blocks": 16,
    "far": 2,
    "sure": 5,
    "outlined": 9,
}
_OF_CELLS = {
    "pooled": 10,
    "strided": 58,
    "decoded": 8,
    "right": 3,
    "traced": 12,
    "hard": 2,
    "blocks": 10,
    "far": 3,
    "sure": 3,
    "outlined": 2,
}
_OF_SCANS = {
    "pooled": 30,
    "strided": 38,
    "decoded": 24,
    "right": 3,
    "traced": 3,
    "hard": 3,
    "blocks": 18,
    "far": 3,
    "sure": 2,
    "outlined": 6,
}
_OF_DETAIL = {
    "pooled": 16,
    "strided": 8,
    "decoded": 12,
    "right": 6,
    "traced": 4,
    "blocks": 5,
    "far": 50,
    "sure": 12,
}
_SURE_OBJECT, _WEAK_SPECKS, _WEAK_HOLES = 0.08, 0.3, 0.45  # their chances


def predict(
    random: Generator, scene: Scene, labels: np.ndarray, classes: int
) -> tuple[np.ndarray, np.ndarray]:
    """``(K, *S)`` scores, whose winning margin is about 4, and the labels that they should give."""
    chances = _OF_THINGS if scene.of_things else _OF_CELLS if scene.glows else _OF_SCANS
    chances = _OF_DETAIL if scene.detailed else chances
    weights = np.array(list(chances.values()))
    kind = random.choice(list(chances), p=weights / weights.sum())
    predictor = _Predictor(random, scene, labels, classes)
    scores = getattr(predictor, kind)()
    if (
        classes == 2 and kind != "blocks" and random.random() < (0.1 if kind == "pooled" else 0.4)
    ):  # surer of one side
        margin = scores[1] - scores[0]
        margin *= np.where(margin > 0, np.exp(random.normal(-0.3, 0.4)), 1).astype(np.float32)
        scores = np.stack([0 * margin, margin])
    if kind in ("strided", "decoded") and random.random() < 0.04:
        scores += log_uniform(random, 0.02, 0.15) * random.standard_normal(scores.shape)
    if kind in ("strided", "probed") and random.random() < _WEAK_SPECKS:
        scores = predictor.with_weak_specks(scores, int(random.integers(1, classes)))
    if kind in ("strided", "probed", "pooled") and random.random() < _WEAK_HOLES:
        scores = predictor.with_weak_specks(scores, 0, 1.5 if kind == "probed" else 0.6)
    if random.random() < _SURE_OBJECT * (3 if kind in ("far", "sure") else 0.7):
        scores = predictor.with_sure_object(scores)
    return _standardised(scores), predictor.labels


def predict_in_the_dark(
    random: Generator, scene: Scene, labels: np.ndarray, classes: int
) -> np.ndarray:
    """Scores that are to stay as they are, for an image that shows nothing."""
    predictor = _Predictor(random, scene, labels, classes)
    return _standardised(getattr(predictor, random.choice(["right", "clean", "far", "far"]))())


def predict_lone_objects(
    random: Generator, shape: Shape, classes: int
) -> tuple[np.ndarray, np.ndarray]:
    """Sure objects on a far surer background, and their own labels, whatever the image shows."""
    scores = np.full((classes, *shape), -log_uniform(random, 2.5, 12), np.float32)
    scores[0] = 0
    for label in random.integers(1, classes, random.integers(1, 5)):
        scores[label] = np.maximum(scores[label], _cone(random, shape))
    return _standardised(scores), scores.argmax(0)


def _standardised(scores: np.ndarray) -> np.ndarray:
    ranked = np.sort(scores, 0)
    return 4 * scores / ((ranked[-1] - ranked[-2]).mean() + 1e-6)
