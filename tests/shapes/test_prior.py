"""``ShapePrior``. The topology is counted by scikit-image, and costs by trying all the choices."""

import copy
import itertools
import threading
import tracemalloc

import numpy as np
import pytest
import torch
import trimesh
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from skimage import measure

import torch_rdlse as rd
from benchmarks.shapes.topology import has_shape
from torch_rdlse._shapes.prior import counting, walls

from ..problems import noise

ONE = {"parts": 1, "holes": 0}
Y, X = np.indices((48, 64))
RADIUS = np.hypot(Y - 24, X - 30)


def logits_of(values):
    return torch.tensor(np.asarray(values, "f4"))[None, None]


def labels_of(logits):
    return ((logits[0, 0] > 0) if logits.shape[1] == 1 else logits[0].argmax(0)).numpy()


def shaped(values, **shape):
    return labels_of(rd.ShapePrior(**shape)(logits_of(values)))


@st.composite
def problems(draw):
    classes, ndim = draw(st.integers(1, 5)), draw(st.sampled_from([2, 3]))
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    size, blur = random.integers(1, 40 if ndim == 2 else 15, ndim), random.choice([0, 0.7, 1.5])
    values = ndimage.gaussian_filter(random.normal(size=(classes, *size)), (0, *[blur] * ndim))
    values = np.sign(values) if draw(st.booleans()) and classes == 1 else values

    def limit(*choices):
        one, keys = st.sampled_from(choices), st.integers(1, max(classes - 1, 1))
        return draw(one | st.dictionaries(keys, one))

    shape = {
        "parts": limit(1, 2, 3, None),
        "holes": limit(0, 1, 2, None),
        "smallest": limit(0, 0, 5),
    }
    order = draw(st.permutations(range(1, classes)))
    shape["encloses"] = {a: b for a, b in itertools.pairwise(order) if draw(st.booleans())}
    return torch.tensor(values * draw(st.sampled_from([0.01, 5, 1e4]))).float()[None], shape


@settings(max_examples=150)
@given(problems())
def test_random_logits_get_the_shape_and_those_that_have_it_stay(problem):
    logits, shape = problem
    prior, before = rd.ShapePrior(**shape), logits.clone()
    found = prior(logits)
    assert has_shape(labels_of(found), **shape) and torch.equal(logits, before)
    assert torch.equal(prior(found), found)
    assert torch.equal(found, logits) == has_shape(labels_of(logits), **shape)
    kept = labels_of(found) == labels_of(logits)
    assert torch.equal(found[0][:, kept], logits[0][:, kept])


@given(st.integers(0, 999), st.integers(0, 3))
def test_volumes_that_are_first_grown_on_a_coarser_grid(seed, holes):
    values = ndimage.gaussian_filter(noise((41, 38, 44), 1, seed=seed), 3.5) + 0.002
    assert has_shape(shaped(200 * values, parts=2, holes=holes), parts=2, holes=holes)


@given(st.integers(0, 999), st.sampled_from([(9, 11), (1, 5), (5, 6, 7), (4, 1, 9)]), st.booleans())
def test_components_and_eulers_number_are_scikit_images(seed, shape, diagonal):
    mask = np.random.default_rng(seed).random(shape) < (0.2, 0.5)[seed % 2]
    expected = measure.label(mask, connectivity=mask.ndim if diagonal else 1)
    assert np.array_equal(counting.components(mask, diagonal=diagonal)[0], expected)
    if mask.ndim == 3:
        assert counting.euler_number(np.pad(mask, 1)) == measure.euler_number(mask, 3)


def test_two_parts_are_joined_along_the_doubt_or_the_lesser_is_dropped():
    values = np.full(Y.shape, -5.0)
    values[10:30, 5:25], values[12:30, 35:55] = 5, 5
    assert np.array_equal(shaped(values, parts=1), (values > 0) & (X < 30))
    assert np.array_equal(
        shaped(values + (X < 30) * (values > 0) * -3, parts=1), (values > 0) & (X > 30)
    )
    values[20, 25:35] = -0.5
    assert np.array_equal(shaped(values, parts=1), values > -1)


def test_the_best_two_of_three_equal_parts_and_a_speck():
    values = np.where((X % 24 < 8) & (Y < 8), 3.0, -9.0)
    values[40, 40] = 9
    found = shaped(values, parts=2)
    assert found.sum() == 128 and not found[40, 40]


def test_a_hole_is_filled_unless_its_rim_is_weaker():
    values = np.where((RADIUS > 12) & (RADIUS < 16), 4.0, -4.0)
    assert np.array_equal(shaped(values + 3.9 * (RADIUS <= 12), holes=0), RADIUS < 16)
    gate = (Y == 24) & (X > 30) & (values > 0)
    assert np.array_equal(shaped(np.where(gate, 0.1, values), holes=0), (values > 0) & ~gate)


def test_the_costliest_holes_are_the_ones_that_stay():
    values = np.full(Y.shape, 6.0)
    values[10:14, 10:14], values[20:26, 30:36], values[35, 50] = -2, -2, -2
    assert np.array_equal(~shaped(values, holes=1), (values < 0) & (abs(X - 32) < 9))
    assert (
        (~shaped(values, smallest=16)).sum()
        == 52
        == (~shaped(values, smallest=4, spacing=0.5)).sum()
    )
    assert (~shaped(values, smallest=17)).sum() == 36


def torus(thickness, radius=13):
    z, y, x = np.indices((24, 44, 44)) - np.reshape((12, 22, 22), (3, 1, 1, 1))
    tube = np.hypot(np.hypot(y, x) - radius, z)
    return np.where(tube < thickness(y, x), 4.0, -4.0), y, x


@pytest.mark.parametrize("side", [1, -1])
def test_a_handle_is_cut_where_it_is_doubted_or_else_thinnest(side):
    values, y, x = torus(lambda y, x: 5.0)
    weak = (y == 0) & (side * x > 0) & (values > 0)
    found = shaped(np.where(weak, 0.1, values), **ONE)
    assert has_shape(found, **ONE) and weak[found != (values > 0)].all()
    values, y, x = torus(lambda y, x: 3.5 + side * y / 6.5)
    changed = shaped(values, **ONE) != (values > 0)
    assert 0 < changed.sum() < 15 and (side * y[changed] < -9).all()


def test_a_narrow_tunnel_is_closed_and_a_handle_outranks_a_small_cavity():
    values = torus(lambda y, x: 6.0, radius=7)[0]
    found = shaped(values, **ONE)
    assert found[values > 0].all() and 0 < (found != (values > 0)).sum() < 15
    values = torus(lambda y, x: 5.0)[0]
    solid, values[12, 22, 35] = values > 0, -4
    assert np.array_equal(shaped(values, holes=1), solid)
    assert np.array_equal(shaped(values, holes=2), values > 0)


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_ring_is_closed_along_its_likeliest_path(ndim):
    places = np.indices((36,) * ndim) - 18
    radius = np.sqrt((places**2).sum(0))
    classes = np.select([radius < 8, radius < 13], [2, 1])
    gap = (classes == 1) & (places[0] > 0.9 * radius)
    scores = 6.0 * (
        np.where(gap, 2 * (radius < 11), classes) == np.arange(3).reshape(3, *[1] * ndim)
    )
    likely = gap & (abs(radius - 10) < 1)
    scores[1][likely] = 5.8
    found = labels_of(rd.ShapePrior(**ONE, encloses={1: 2})(torch.tensor(scores)[None]))
    changed = found != scores.argmax(0)
    assert has_shape(found, **ONE, encloses={1: 2}) and (found[changed & likely] == 1).all()
    assert gap[changed].all() and (found[gap & ~likely] == 1).sum() < 0.1 * (changed & likely).sum()


@given(st.integers(0, 999))
def test_no_other_wall_is_cheaper(seed):
    costs = np.random.default_rng(seed).integers(1, 65, (3, 3, 4)).astype(float)
    costs[walls.INSIDE, 1, 1:3] //= 9
    costs[walls.INSIDE, 0, 0] = 0  # a gap, at the border
    costs -= costs.min(0)
    found = walls.walled(costs.argmin(0), costs)
    cheapest = np.inf
    for core in itertools.product((False, True), repeat=2):
        inside = np.pad([core], 1)
        walled = ndimage.binary_dilation(inside)
        total = np.select([inside, walled], [costs[2], costs[1]], costs[:2].min(0)).sum()
        cheapest = min(cheapest, total)
    assert np.take_along_axis(costs, found[None], 0).sum() == cheapest


def test_absent_classes_stay_absent_and_forbidden_pixels_untouched():
    scores = np.stack([0 * X, 9 - RADIUS, 0 * X - 5.0])
    assert not labels_of(rd.ShapePrior(parts={1: 0})(torch.tensor(scores)[None])).any()
    logits = torch.tensor(scores)[None]
    assert torch.equal(rd.ShapePrior(**ONE, encloses={1: 2})(logits), logits)
    values = 9 - RADIUS
    values[24, 30] = -np.inf
    found = shaped(values, **ONE)
    assert has_shape(found, **ONE) and not found[24, 30] and found.sum() > 230


@pytest.mark.parametrize("classes", [1, 3])
def test_gradients_are_the_true_ones_and_reach_overruled_pixels(classes):
    logits = torch.randn(2, classes, 5, 6, dtype=torch.float64, requires_grad=True)
    prior = rd.ShapePrior(**ONE)
    assert all(torch.autograd.gradcheck(x, logits, fast_mode=True) for x in (prior, prior.loss))
    found = prior(logits)
    (gradient,) = torch.autograd.grad(found.sum(), logits)
    assert (found != logits).any() and (gradient > 0).all()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_any_precision_layout_and_batch(dtype):
    logits = (300 * torch.randn(3, 12, 14, 4)).to(dtype).movedim(3, 1)
    prior = rd.ShapePrior(**ONE, encloses={2: 3})
    found = prior(logits)
    assert found.dtype == dtype and torch.equal(found[1:2], prior(logits[1:2]))
    assert all(has_shape(x.argmax(0).numpy(), **ONE, encloses={2: 3}) for x in found)
    assert prior(logits[:0]).shape == (0, 4, 12, 14) and prior.loss(found) == 0


def test_the_loss_teaches_the_shape():
    logits = logits_of(9 - RADIUS + noise(RADIUS.shape, 4)).requires_grad_()
    prior, optimizer = rd.ShapePrior(**ONE), torch.optim.Adam([logits], 0.5)
    assert not has_shape(labels_of(logits.detach()), **ONE)
    for _ in range(60):
        optimizer.zero_grad()
        prior.loss(logits).backward()
        optimizer.step()
    assert has_shape(labels_of(logits.detach()), **ONE) and labels_of(logits.detach()).sum() > 200


@pytest.mark.parametrize(
    ("shape", "error", "message"),
    [({"encloses": {2: 3, 3: 2}}, ValueError, "2 and 3 cannot enclose each other"),
     ({"encloses": {2: 2}}, ValueError, "2 cannot enclose itself"),
     ({"encloses": {1: 3, 2: 3}}, ValueError, "1 and 2 cannot both"),
     ({"encloses": {1: 0}}, ValueError, "background"),
     ({"encloses": {1: 2}, "parts": {1: 0}}, ValueError, "parts=0"),
     ({"encloses": (2, 3)}, TypeError, "dict"), ({"parts": -1}, ValueError, "from 0"),
     ({"holes": 0.5}, TypeError, "whole"), ({"parts": {"a": 1}}, TypeError, "'a'"),
     ({"smallest": float("nan")}, ValueError, "from 0"), ({"holes": {4: 0}}, ValueError, "0 to 3"),
     ({"spacing": (1, 1, 1)}, ValueError, "spacing")],
)  # fmt: skip
def test_a_declaration_that_cannot_hold_is_named(shape, error, message):
    with pytest.raises(error, match=message):
        rd.ShapePrior(**shape)(torch.zeros(1, 4, 5, 5))


def test_wrong_logits_are_named():
    with pytest.raises(ValueError, match="NaN"):
        rd.ShapePrior(**ONE)(torch.full((1, 2, 4, 4), torch.nan))
    with pytest.raises(TypeError, match="for a mask"):
        rd.ShapePrior(**ONE)(torch.ones(1, 1, 4, 4).long())


def test_behind_a_network_and_in_a_copy():
    model = rd.Refined(torch.nn.Identity(), in_channels=1, classes=1, prior=rd.ShapePrior(**ONE))
    image = logits_of(ndimage.gaussian_filter(noise((40, 40), 20), 2))
    for found in (copy.deepcopy(model)(image), model.both(image)[0]):
        assert has_shape(labels_of(found.detach()), **ONE) and found.requires_grad
    model.prior = None
    assert not has_shape(labels_of(copy.deepcopy(model)(image).detach()), **ONE)


@pytest.mark.parametrize("kind", [np.asarray, torch.tensor])
def test_a_saved_mask_is_declared_by_its_values(kind):
    labels = np.select([RADIUS < 8, (RADIUS < 14) & (X < 36), Y + X < 9], [-7, 300, 300])
    shape = ONE | {"encloses": {300: -7}}
    result = rd.refine_mask(kind(labels), prior=rd.ShapePrior(**shape))
    mask = np.asarray(result.mask)
    assert has_shape(mask, **shape) and (mask == labels).mean() > 0.96 and (mask == -7).sum() > 170
    assert np.array_equal(result.phi > 0, mask != 0) and type(result.mask) is type(kind(labels))


def test_the_results_of_solvers():
    image = (RADIUS < 9) + 1.0 * (Y + X < 14) + noise(Y.shape, 0.05)
    strokes = np.select([RADIUS < 3, Y + X < 4, Y == 45], [8, 8, 3])
    prior = rd.ShapePrior(parts={8: 1})
    found = prior.impose(rd.segment_scribbles(image, strokes))
    assert (found.mask != np.where(RADIUS < 9, 8, 3)).sum() < 9
    assert np.array_equal(found.phi.argmax(0), found.mask == 8)
    assert (rd.ShapePrior(parts=1).impose(rd.segment(image)).mask != (RADIUS < 9)).sum() < 9
    with pytest.raises(ValueError, match="batch"):
        prior.impose(rd.segment_batch(logits_of(image)))


@pytest.mark.slow
@pytest.mark.untraced
def test_it_compiles_around_the_host_and_refuses_an_export():
    prior, logits = rd.ShapePrior(**ONE), torch.randn(1, 2, 9, 9)
    assert torch.equal(torch.compile(prior, backend="eager")(logits), prior(logits))
    with pytest.raises(RuntimeError, match="on the host"):
        torch.export.export(prior, (logits,))


def ridged(ndim, height):
    """Two balls, and between them a diagonal line of one pixel that is likelier than the rest."""
    places = np.indices((44,) * ndim)
    near = np.minimum(*(np.sqrt(((places - centre) ** 2).sum(0)) for centre in (9, 34)))
    return np.select([near < 7, (places == places[0]).all(0) & (near < 19)], [12, height], -12)


def outlines(phi):
    if phi.ndim == 2:
        return len(rd.contours(phi))
    return len(trimesh.Trimesh(*rd.surface(phi)).split(only_watertight=False))


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("height", [-0.5, -6])
def test_a_diagonal_bridge_gives_one_outline_and_survives_bfloat16(ndim, height):
    values = ridged(ndim, height) * np.where(ridged(ndim, height) > 0, 40, 1)
    found = rd.ShapePrior(parts=1)(logits_of(values))[0, 0]
    assert (found[values > 0] > 0).all() and outlines(found) == 1
    assert measure.label((found.bfloat16().sigmoid() > 0.5).numpy(), connectivity=1).max() == 1
    classes = rd.ShapePrior(parts=1)(torch.tensor(np.stack([0 * values, values]) + 20.0)[None])
    assert measure.label(labels_of(classes.bfloat16().softmax(1)), connectivity=1).max() == 1


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_result_that_hangs_together_by_corners_gets_one_outline(ndim):
    phi = ridged(ndim, 0.5).astype("f4")
    found = rd.ShapePrior(**ONE).impose(rd.Segmentation(phi > 0, phi, 1, True, "torch"))
    assert outlines(phi) > 9 and outlines(found.phi) == 1 and has_shape(found.mask, **ONE)


def imposed(labels, **shape):
    result = rd.Segmentation(labels, np.where(labels, 1, -1).astype("f4"), 1, True, "torch")
    return rd.ShapePrior(**shape).impose(result).mask


@settings(max_examples=100)
@given(problems())
def test_in_a_map_of_labels_none_takes_from_another(problem):
    labels, shape = labels_of(problem[0]).astype("u1"), problem[1]
    found = imposed(labels, **shape)
    assert has_shape(found, **shape)
    if labels.all() or shape["encloses"]:
        return
    for label in np.unique(labels[labels > 0]):
        if has_shape(label * (labels == label), **shape):
            assert (found[labels == label] == label).all()


def test_a_bridge_does_not_cross_another_organ_and_an_island_goes_to_the_one_about_it():
    labels = np.select([abs(X - 30) < 1, (abs(X - 30) < 20) & (abs(Y - 24) < 15)], [2, 1])
    labels[3:8, 26:35], labels[5, 32] = 2, 1
    found = imposed(labels, parts=1)
    assert has_shape(found, parts=1) and (found[labels == 2] == 2).all()
    assert np.argwhere((found == 2) & (labels != 2)).tolist() == [[5, 32]]


def test_memory_follows_the_pixels_and_not_the_instances():
    y, x = np.indices((400, 512))
    labels = (1 + y // 16 * 32 + x // 16) * (np.hypot(y % 16 - 8, x % 16 - 8) < 5)
    specks = np.where((y % 16 == 0) & (x % 16 == 0), np.roll(labels, (-8, -8), (0, 1)), labels)
    imposed(specks[:32, :32], **ONE)
    tracemalloc.start()
    found = imposed(specks, **ONE)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert labels.max() == 800 and np.array_equal(found, labels) and peak < 64 * labels.size


def test_a_batch_is_shared_among_threads(monkeypatch):
    logits, prior = torch.randn(3, 3, 20, 24), rd.ShapePrior(parts=1, holes=0)
    expected, labels, barrier = prior(logits), prior._labels, threading.Barrier(3, timeout=60)

    def together(*arguments):
        barrier.wait()
        return labels(*arguments)

    torch.set_num_threads(3)
    monkeypatch.setattr(prior, "_labels", together)
    assert torch.equal(prior(logits), expected)
    logits[2, 0, 0, 0] = torch.nan
    monkeypatch.undo()
    with pytest.raises(ValueError, match="NaN"):
        prior(logits)
