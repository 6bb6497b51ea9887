"""``Threshold`` in the layer and in ``segment``; thin parts; and the warnings of a lost contour."""

import math
import pickle
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import torch_rdlse as rd
from benchmarks.support.scenes import iou

from ..equation.test_upwind import TREES, tree
from ..problems import ball, cell, noise

SHAPES = [(64, 64), (36, 36, 36)]


def scan(shape, seed=0):
    """An organ of 80 HU in fat, with air and bone beside it, and a twin behind a thin bridge."""
    middle = [size // 2 for size in shape]
    organ = ball(shape, shape[0] // 4)
    image = np.where(organ, 80.0, -60.0)
    image[..., :3], image[:2], image[-2:] = 80, -1000, 900
    image[*middle[:-1], : middle[-1]] = 80
    return (image + noise(shape, 12, seed)).astype(np.int16), organ, [tuple(middle)]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("bounds", [(), (40, 120), (40,), (None, 120), (30, 500), (30, math.inf)])
@pytest.mark.filterwarnings("error")
def test_an_organ_from_a_seed_stops_at_a_bridge(shape, bounds):
    image, organ, seed = scan(shape)
    found = rd.segment(image, rd.Threshold(*bounds), init=seed)
    assert found.converged and found.notice is None and iou(found.mask, organ) > 0.95


@pytest.mark.parametrize("shape", SHAPES)
def test_with_no_curvature_it_is_a_connected_threshold(shape):
    image, _, seed = scan(shape)
    parts = ndimage.label((image >= 40) & (image <= 120), np.ones([3] * len(shape)))[0]
    expected = ndimage.binary_fill_holes(parts == parts[seed[0]])
    for options in ({}, {"dt1": 0.4}):  # with the flood fill, and step by step
        mask = rd.segment(image, rd.Threshold(40, 120, 0), init=seed, **options).mask
        assert np.array_equal(ndimage.binary_fill_holes(mask), expected)


@settings(max_examples=10)
@given(st.floats(1e-6, 1e6), st.floats(-100, 100), st.booleans())
def test_the_units_do_not_matter(scale, offset, own_bounds):
    image, _, seed = scan(SHAPES[0])
    masks = [
        rd.segment(
            a * (image + b),
            rd.Threshold(*[a * (x + b) for x in (40.5, 120.5)] * own_bounds),
            init=seed,
        ).mask
        for a, b in ((1.0, 0.0), (scale, offset))
    ]
    assert iou(*masks) > 0.995


@pytest.mark.parametrize("model", [rd.Threshold(), rd.Threshold(100, 255), rd.Threshold(255, 900)])
def test_an_object_with_no_noise_may_lie_on_a_bound(model):
    truth = ball((40, 40), 12)
    assert iou(rd.segment(255 * truth.astype("u1"), model, init=[(20, 20)]).mask, truth) > 0.97


def test_the_range_comes_from_the_clicked_vessel_and_from_every_channel():
    vessel = tree(*TREES["forks"], 2)
    image = 100.0 * vessel + noise(vessel.shape, 3)
    click = np.zeros_like(vessel)
    click[20, 20] = True
    for start in ([(20, 20)], click):
        assert iou(rd.segment(image, rd.Threshold(curvature=0), init=start).mask, vessel) > 0.97
    colour = np.stack([ball((48, 48), 18), ball((48, 48), 10)]) + noise((2, 48, 48), 0.05)
    found = rd.segment(colour, rd.Threshold(), init=[(24, 24)], channel_axis=0)
    assert iou(found.mask, ball((48, 48), 10)) > 0.95


def test_with_no_start_it_smooths_the_threshold_and_each_sample_has_its_own_bounds():
    image, organ, seed = scan(SHAPES[0])
    assert iou(rd.segment(image, rd.Threshold(40, 120)).mask[:, 5:], organ[:, 5:]) > 0.95
    model = rd.Threshold(np.array([40, 1040]), np.array([120, 1120]))
    masks = rd.segment_batch(np.stack([image, image + 1000])[:, None], model, init=[seed] * 2).mask
    assert min(iou(mask, organ) for mask in masks) > 0.95


def test_a_region_nan_and_a_kept_topology():
    image, organ, seed = scan(SHAPES[0])
    image, roi = image.astype("f4"), np.indices(organ.shape)[1] < 40
    image[25:28, 25:28] = np.nan
    before, expected = image.copy(), organ & roi & np.isfinite(image)
    assert iou(rd.segment(image, rd.Threshold(), init=seed, roi=roi).mask, expected) > 0.95
    np.testing.assert_array_equal(image, before)
    seeds = [(32, 25), (32, 39)]
    mask = rd.segment(scan(SHAPES[0])[0], rd.Threshold(), init=seeds, keep_topology=True).mask
    assert ndimage.label(mask, np.ones((3, 3)))[1] == 2 and iou(mask, organ) > 0.85


def layers_inputs():
    image, organ, seed = scan(SHAPES[0])
    phi = rd.disk(organ.shape, seed[0], 5).sign()[None, None]
    return phi, torch.tensor(image)[None, None], torch.tensor(organ)


@pytest.mark.parametrize(
    "model", [rd.Threshold(), rd.Threshold(40, 120), rd.Threshold(40, math.inf, softness=40)]
)
def test_the_layer_grows_through_the_range(model, backend):
    phi, image, organ = layers_inputs()
    layer = rd.RDLSE(model, 200, backend=backend)
    assert layer.scheme == "upwind" and iou(layer(phi, image)[0, 0] > 0, organ) > 0.9


@pytest.mark.parametrize("learn", [("lower", "upper"), ("upper", "curvature")])
def test_the_bounds_are_learned_in_the_images_units(learn):
    phi, image, organ = layers_inputs()
    layer = rd.RDLSE(rd.Threshold(0, 85), 120, learn=learn)
    assert [float(layer.weights()[x].detach()) for x in learn][-1] == pytest.approx(
        85 if "lower" in learn else 0.5
    )
    optimizer, before = torch.optim.Adam(layer.parameters(), 0.05), layer(phi, image)
    for _ in range(40):
        optimizer.zero_grad()
        (layer(phi, image)[0, 0] - (2.0 * organ - 1)).square().mean().backward()
        optimizer.step()
    layer = pickle.loads(pickle.dumps(layer))
    assert iou(before[0, 0] > 0, organ) < 0.2 < 0.9 < iou(layer(phi, image)[0, 0] > 0, organ)
    assert layer.weights()["upper"] > 100


@given(st.floats(-20, 20), st.floats(-20, 20))
def test_learned_bounds_never_cross(lower, upper):
    layer = rd.RDLSE(rd.Threshold(40, 120), 1, learn=("lower", "upper"))
    layer.load_state_dict({"raw.lower": torch.tensor(lower), "raw.upper": torch.tensor(upper)})
    assert layer.weights()["lower"] <= layer.weights()["upper"]


ONES = torch.ones(1, 1, 9, 9)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: rd.Threshold(5, 5), ValueError, "must lie below"),
        (lambda: rd.Threshold(math.nan), ValueError, "lower must be finite"),
        (lambda: rd.Threshold(-math.inf, math.inf), ValueError, "Both bounds"),
        (lambda: rd.Threshold("a"), TypeError, "lower must be a number"),
        (lambda: rd.Threshold(curvature=-1), ValueError, "curvature"),
        (lambda: rd.Threshold(softness=0), ValueError, "softness"),
        (lambda: rd.RDLSE(rd.Threshold(), 1)(ONES), TypeError, "needs the image"),
        (lambda: rd.RDLSE(rd.Threshold(0, math.inf), 1)(ONES, ONES), ValueError, "softness="),
        (lambda: rd.RDLSE(rd.Threshold(0, 1), 1)(ONES, ONES, lower=2.0), ValueError, "lie below"),
        (lambda: rd.RDLSE(rd.Threshold(), 1, learn="lower"), ValueError, "a number as its start"),
        (lambda: rd.RDLSE(rd.Threshold(0), 1, learn="lower"), ValueError, "two numbers"),
        (lambda: rd.segment(ONES[0, 0], rd.Threshold()), ValueError, "give init="),
        (lambda: rd.segment(ONES[0, 0], intensity_window=(3, 2)), ValueError, "low < high"),
        (lambda: rd.segment(ONES[0, 0], intensity_window=40), ValueError, "low < high"),
        (lambda: rd.segment(ONES[0, 0], intensity_window=(2, 3)), ValueError, "own units"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_an_intensity_window_brings_out_a_weak_contrast():
    truth = ball((64, 64), 10)
    image = 40.0 + 40 * truth + noise(truth.shape, 4)
    image[:, :12], image[:, -12:] = noise((64, 12), 90) - 900, noise((64, 12), 90) + 900
    found = rd.segment(image, intensity_window=(40, 80)).mask
    assert iou(found[:, 14:-14], truth[:, 14:-14]) > 0.95
    assert np.array_equal(found, rd.segment(image.clip(40, 80), as_is=True).mask)


@pytest.mark.parametrize("name", TREES)
@pytest.mark.parametrize("width", [1, 3])
def test_segment_follows_a_speed_to_the_end_of_every_channel(name, width):
    shape, points = TREES[name]
    truth = tree(shape, points, width)
    speed = np.where(truth, 1.0, -1.0)
    calls = [
        (rd.Motion(speed), {}),
        (rd.Motion(speed, 0.1), {}),
        (rd.Motion(1.0), {"roi": truth}),
        (rd.GAC(speed, curvature=0.2), {"edge": np.ones(shape)}),
    ]
    for model, options in calls:
        found = rd.segment(speed, model, init=[points[0]], **options)
        assert found.converged and iou(found.mask, truth) >= 0.97


@pytest.mark.parametrize(
    ("model", "start", "message"),
    [
        (rd.Threshold(-150, 150), (32, 32), r"flooded 100%.*lower="),
        (rd.Threshold(300, 500), (32, 32), "vanished.*outside the range"),
        (rd.GAC(1.0, threshold=50), (32, 32), "flooded.*Threshold.*intensity_window="),
        (rd.GAC(), (32, 32), "vanished.*positive balloon="),
        (rd.Motion(-np.ones((64, 64))), (32, 32), "vanished.*speed's sign"),
    ],
)
def test_a_lost_contour_is_reported_with_its_likely_cause(model, start, message):
    with pytest.warns(UserWarning, match=message) as caught:
        found = rd.segment(scan(SHAPES[0])[0].clip(-100, 100), model, init=[start])
    assert [(str(x.message), x.filename) for x in caught] == [(found.notice, __file__)]


def test_a_seed_in_the_background_is_reported():
    with pytest.warns(UserWarning, match="flooded.*looks like the background"):
        rd.segment(cell(), init=[(8, 8)])


def test_a_batch_names_the_sample_and_a_large_object_is_no_flood():
    images = np.stack([ball((40, 40), 18), np.zeros((40, 40))])[:, None]
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = rd.segment_batch(images, rd.Threshold(0.5, 2), init=[[(20, 20)]] * 2)
    assert found.mask[0].mean() > 0.6 and found.notice[0] is None
    assert [str(x.message) for x in caught] == [f"Sample 1: {found.notice[1]}"]
