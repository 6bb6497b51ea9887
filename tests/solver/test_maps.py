"""``segment`` under the user's own edges, velocity and weights, and from thin starts."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import torch_rdlse as rd
from benchmarks.support.scenes import iou
from torch_rdlse._solver.speedups.constants import SPEEDUPS

from ..problems import noise, set_constants
from .test_speedups import densely

SHAPES = [(48, 56), (30, 32, 34)]


def distance(shape, radius=11.0):
    return rd.disk(shape, [size // 2 for size in shape], radius).numpy()


def centre(shape):
    return [tuple(size // 2 for size in shape)]


@pytest.mark.parametrize("shape", SHAPES)
def test_a_blank_image_is_segmented_by_its_maps_alone(shape):
    blank, depth = np.zeros(shape), distance(shape)
    edge, speed = 1 - np.exp(-((depth / 2.5) ** 2)), np.tanh(depth)
    results = [
        rd.segment(blank, rd.GAC(0.5), init=centre(shape), edge=edge),
        rd.segment(blank, rd.GAC(-0.5), edge=edge),
        rd.segment(blank, rd.GAC(speed), init=centre(shape), edge=np.ones(shape)),
        rd.segment(blank, rd.GAC(), init=centre(shape), edge=edge, balloon=speed),
        rd.segment(blank, rd.GAC(speed), init=centre(shape)),
    ]
    for result in results:
        assert result.converged and iou(result.mask, depth > 0) > 0.88


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("model", "weight"), [(rd.GAC, "balloon"), (rd.EdgeBased, "length")])
def test_a_fixed_number_of_steps_is_the_layer(shape, model, weight):
    start = distance(shape, 7) > 0
    edge, *values = torch.rand(2 + len(shape), *shape, generator=torch.Generator().manual_seed(0))
    velocity, model = torch.stack(values[1:]) - 0.3, model(**{weight: values[0]})
    found = rd.segment(
        0 * edge, model, init=start, edge=edge, velocity=velocity, max_steps=30, tolerance=None
    )
    phi = torch.from_numpy(2.0 * start - 1).float()[None, None]
    expected = rd.RDLSE(model, 30)(phi, edge=edge[None, None], velocity=velocity[None])
    torch.testing.assert_close(found.phi, expected[0, 0], atol=2e-3, rtol=0)


def test_a_velocity_carries_the_contour_in_array_order():
    start, velocity = distance((60, 60), 8) > 0, np.zeros((2, 60, 60))
    velocity[1] = 1
    found = rd.segment(
        start, rd.Motion(), init=start, velocity=velocity, dt1=0.25, max_steps=40, tolerance=None
    )
    assert ndimage.center_of_mass(found.mask) == pytest.approx((30, 40), abs=0.3)


def test_a_map_of_chan_veses_weights_acts_where_it_is():
    image = np.zeros((40, 80))
    image[10:30, 10:30] = image[10:30, 50:70] = 1
    nu = np.where(np.arange(80) < 40, 0, 3.0) * np.ones((40, 1))
    mask = rd.segment(image + noise(image.shape, 0.05), rd.ChanVese(nu=nu)).mask
    assert mask[:, :40].sum() == pytest.approx(400, abs=8) and not mask[:, 40:].any()


@pytest.mark.filterwarnings("ignore:The contour")
@pytest.mark.parametrize("seed", [*range(40), 150])  # in the last, a front creeps through a neck
def test_the_speed_ups_end_at_the_dense_mask_under_a_signed_speed(seed):
    speed = np.tanh(100 * ndimage.gaussian_filter(noise((96, 96), 1, seed), 7))
    options = {"init": np.s_[30:60, 30:60], "edge": np.ones((96, 96))}
    quick, dense = (run(speed, rd.GAC(speed), **options) for run in (rd.segment, densely))
    assert quick.converged and (quick.mask != dense.mask).mean() < 0.01


def test_the_flood_fill_and_the_crop_serve_maps(monkeypatch):
    depth = distance((400, 400), 60)
    call = (depth, rd.GAC(np.tanh(depth))), {"init": [(200, 200)], "edge": np.ones((400, 400))}
    whole, dense = (run(*call[0], **call[1]) for run in (rd.segment, densely))
    set_constants(monkeypatch, SPEEDUPS, crop_above_pixels=1000)
    cropped = rd.segment(*call[0], **call[1])
    assert 2 * whole.steps < dense.steps and iou(whole.mask, dense.mask) > 0.995
    assert iou(cropped.mask, dense.mask) > 0.995


def test_each_sample_keeps_its_own_maps_when_others_rest():
    depths = np.stack([distance((64, 64), radius) for radius in (5, 27, 14)])
    edge, starts = np.full((64, 64), 0.35), [centre((64, 64))] * 3
    found = rd.segment_batch(depths[:, None], rd.GAC(np.tanh(depths)), init=starts, edge=edge)
    assert len(set(found.steps)) == 3
    for mask, depth in zip(found.mask, depths, strict=True):
        assert np.array_equal(
            mask, rd.segment(depth, rd.GAC(np.tanh(depth)), init=starts[0], edge=edge).mask
        )


def test_maps_are_not_read_outside_the_region_and_not_changed():
    depth = distance((40, 40))
    roi, edge, speed = np.indices((40, 40))[1] < 26, np.ones((40, 40), "f4"), np.tanh(depth)
    edge[~roi] = speed[~roi] = np.nan
    before = edge.copy(), speed.copy()
    mask = rd.segment(depth, rd.GAC(speed), init=[(20, 20)], edge=edge, roi=roi).mask
    assert iou(mask, roi & (depth > 0)) > 0.9
    np.testing.assert_array_equal((edge, speed), before)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("radius", [2.2, 3.2, 6.2])
@pytest.mark.parametrize("scheme", [None, "stable"])
def test_a_signed_speed_holds_a_small_object(shape, radius, scheme):
    depth = distance(shape, radius)
    call = (depth, rd.GAC(np.tanh(3 * depth))), {"init": centre(shape), "edge": np.ones(shape)}
    at_rest = rd.segment(*call[0], **call[1], scheme=scheme)
    later = rd.segment(*call[0], **call[1], scheme=scheme, max_steps=412, tolerance=None)
    assert at_rest.converged
    for mask in (at_rest.mask, later.mask):
        assert mask[depth > 0.2].all() and not mask[depth < 0].any()


@pytest.mark.parametrize("scheme", [None, "stable"])
def test_a_click_fills_a_thin_tube_as_far_as_an_edge(scheme):
    speed, edge = np.full((12, 12, 60), -1.0), np.ones((12, 12, 60))
    speed[5:7, 5:7, 3:57], edge[..., 39:44] = 1, 0.01
    mask = rd.segment(speed, rd.GAC(speed), init=[(5, 5, 10)], edge=edge, scheme=scheme).mask
    assert mask[5:7, 5:7, 3:39].all() and not mask[..., 44:].any() and mask.sum() < 200


ONES = np.ones((20, 24))


@pytest.mark.parametrize(
    ("model", "options", "error", "message"),
    [
        (rd.GAC(), {"edge": ONES.T}, ValueError, r"edge has shape \(24, 20\).*\(20, 24\)"),
        (rd.GAC(), {"edge": 255 * ONES}, ValueError, "between 0, on an edge, and 1"),
        (rd.GAC(), {"edge": -ONES}, ValueError, "between 0, on an edge, and 1"),
        (rd.GAC(), {"edge": np.nan * ONES}, ValueError, "edge has 480 NaN"),
        (rd.GAC(), {"velocity": ONES}, ValueError, r"must have \(2, 20, 24\)"),
        (rd.GAC(), {"velocity": np.ones((20, 24, 2))}, ValueError, r"must have \(2, 20, 24\)"),
        (rd.GAC(ONES[1:]), {}, ValueError, "balloon has shape"),
        (rd.ChanVese(mu=-ONES), {}, ValueError, "mu must not be negative"),
        (rd.ChanVese(), {"edge": ONES}, TypeError, "such as GAC"),
        (None, {"edge": ONES}, TypeError, "such as GAC"),
        (None, {"balloon": ONES}, TypeError, "no model"),
        (rd.GAC(), {"baloon": ONES}, TypeError, "weights are balloon"),
        (None, {"phases": 3, "velocity": [ONES, ONES]}, ValueError, "takes no maps"),
    ],
)
def test_a_wrong_map_is_named(model, options, error, message):
    with pytest.raises(error, match=message):
        rd.segment(ONES, model, **options)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("model", [rd.GAC(1), rd.GAC(0.5), rd.EdgeBased(balloon=1.5)])
def test_thin_starts_grow_like_a_seed_point(shape, model):
    depth = distance(shape)
    image = (depth > 0) + noise(shape, 0.05)
    seeded = rd.segment(image, model, init=centre(shape)).mask
    stroke = (depth > 6) & (np.indices(shape)[0] == shape[0] // 2)
    assert iou(seeded, depth > 0) > 0.85
    for start in (depth > 10.5, depth >= 9, stroke):
        assert iou(rd.segment(image, model, init=start).mask, seeded) > 0.97


@pytest.mark.parametrize("shape", SHAPES)
def test_one_pixel_grows_under_a_signed_speed_and_weak_edges(shape):
    depth = distance(shape)
    found = rd.segment(depth, rd.GAC(np.tanh(depth)), init=depth > 10.5, edge=np.full(shape, 0.3))
    assert iou(found.mask, depth > 0) > 0.95


def test_a_click_beside_a_mask_grows_and_speckle_does_not():
    image = np.zeros((60, 100))
    image[15:45, 10:40] = image[15:45, 60:90] = 1
    start = np.zeros(image.shape, bool)
    start[20:40, 15:35] = start[30, 75] = True
    assert iou(rd.segment(image, rd.GAC(0.5), init=start).mask, image > 0) > 0.9
    start[30, 75], start[4, 5::8] = False, True
    assert 800 < rd.segment(image, rd.GAC(0.5), init=start).mask.sum() < 1000


def test_near_clicks_stay_apart_with_their_topology():
    depth, start = distance((40, 40)), np.zeros((40, 40), bool)
    start[20, [17, 23]] = True
    mask = rd.segment(depth > 0, rd.GAC(1), init=start, keep_topology=True).mask
    assert ndimage.label(mask, np.ones((3, 3)))[1] == 2 and mask.sum() > 300
