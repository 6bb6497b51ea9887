"""Watching an evolution does not change it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from skimage.measure import euler_number

import torch_rdlse as rd
from torch_rdlse._solver.speedups.constants import SPEEDUPS

from ..problems import ball, noise, set_constants

SHAPE = (96, 96)
IMAGES = np.stack([ball(SHAPE, r) + noise(SHAPE, 0.1, r) for r in (10, 34)])[:, None]
SEEDS = [[(48, 42), (48, 54)]] * 2
OPTIONS = {
    "automatic": {},
    "global means": {"model": rd.ChanVese(), "init": SEEDS, "roi": ball(SHAPE, 44)},
    "shrinking": {"model": rd.GAC()},
    "growing": {"model": rd.GAC(0.5), "init": SEEDS, "roi": ball(SHAPE, 44)},
    "topology": {"model": rd.GAC(0.5), "init": SEEDS, "keep_topology": True, "max_steps": 110},
    "phases": {"phases": 3, "max_steps": 60},
}


def assert_watched_alike(solve, every, rounding=0.0):
    states = []
    plain, watched = solve(), solve(callback=states.append, callback_every=every)
    for result in (watched, states[-1]):
        np.testing.assert_allclose(result.phi, plain.phi, rtol=0, atol=rounding)
        for field in ("mask", "steps", "converged"):
            np.testing.assert_array_equal(getattr(result, field), getattr(plain, field))
    last = int(np.max(plain.steps))
    assert [np.max(state.steps) for state in states] == [*range(every, last, every), last]
    return states


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
@settings(max_examples=10)
@given(every=st.integers(1, 40))
@pytest.mark.slow
def test_a_batch(options, every):
    # The first step of a fused run adds up the global means in another order than the rest.
    rounding = 1e-5 if options is OPTIONS["global means"] else 0.0
    assert_watched_alike(lambda **x: rd.segment_batch(IMAGES, **options, **x), every, rounding)


def test_strokes_and_instances():
    strokes = np.zeros(SHAPE, int)
    strokes[48, 30:60], strokes[3], strokes[90] = 1, 2, 3
    assert_watched_alike(lambda **x: rd.segment_scribbles(IMAGES[1, 0], strokes, **x), 3)
    assert_watched_alike(lambda **x: rd.segment_instances(IMAGES[1, 0], **x), 3)


def test_a_crop_that_is_outgrown_shows_one_evolution_on_the_whole_grid(monkeypatch):
    set_constants(monkeypatch, SPEEDUPS, crop_above_pixels=0)
    image = ball((400, 400), 30) + noise((400, 400), 0.05)
    options = {"model": rd.GAC(0.5), "init": [(200, 200)]}
    states = assert_watched_alike(lambda **x: rd.segment(image, **options, **x), 7)
    assert {state.mask.shape for state in states} == {image.shape}
    assert not any(state.converged for state in states[:-1])


def test_every_state_that_is_shown_has_the_starts_topology():
    options, states = OPTIONS["topology"] | {"init": SEEDS[0]}, []
    rd.segment(IMAGES[1, 0], **options, callback=states.append)
    assert {euler_number(state.mask) for state in states} == {2}
    assert states[-1].mask.sum() > 3 * states[0].mask.sum()
