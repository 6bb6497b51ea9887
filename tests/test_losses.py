"""The losses."""

import math

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st

import torch_rdlse as rd
from torch_rdlse._imaging.geodesics import geodesic_distances, swept_distances
from torch_rdlse._losses.length import geodesic_length

from .problems import disk_image


def test_the_length_of_a_circle():
    for spacing in (1.0, 0.5):
        phi = rd.disk((round(32 / spacing),) * 2, radius=8, spacing=spacing)[None, None]
        assert rd.losses.contour_length(phi, spacing=spacing) == pytest.approx(
            16 * math.pi, rel=0.03
        )


def test_the_energy_does_not_depend_on_size():
    energies = []
    for size in (32, 128):
        image, phi = 50 * disk_image(size, size / 4)[None, None], rd.disk((size, size))[None, None]
        starts = 20 * phi.sign(), 0 * phi - 20
        true, empty = (float(rd.losses.chan_vese_energy(x, image)) for x in starts)
        assert true < 0.1 and empty == pytest.approx(1, abs=1e-3)
        energies.append(true)
    assert energies[0] == pytest.approx(energies[1], rel=0.15)


def test_the_energy_segments_with_no_mask():
    truth = disk_image()[None, None]
    logits = (0.1 * rd.disk((32, 32), (12, 12), 6).sign())[None, None].requires_grad_()
    optimizer = torch.optim.Adam([logits], 0.3)
    for _ in range(60):
        optimizer.zero_grad()
        rd.losses.chan_vese_energy(logits, truth + 0.1 * torch.randn_like(truth)).backward()
        optimizer.step()
    assert torch.equal(logits > 0, truth > 0)


def test_the_distance_loss():
    mask = disk_image()[None, None]
    assert rd.losses.signed_distance_loss(rd.signed_distance(mask), mask, truncate=3) == 0
    phi = torch.full_like(mask, -100).requires_grad_()
    rd.losses.signed_distance_loss(phi, mask, truncate=3).backward()
    assert (phi.grad[mask > 0] < 0).all() and phi.grad[0, 0, 0, 0] == 0


@pytest.mark.parametrize(("shape", "classes"), [((40, 40), 1), ((40, 40), 3), ((20, 24, 24), 2)])
def test_strokes_spread_to_the_boundary(shape, classes):
    """Free logits have no way to generalise, so only the evolution can label the other pixels."""
    truth = (rd.disk(shape, radius=7) > 0).long()[None] * max(classes - 1, 1)
    image = (truth > 0)[None] + 0.1 * torch.randn(1, 2, *shape)
    scribbles = torch.full_like(truth, 255)
    scribbles[..., 1], scribbles[0, rd.disk(shape, radius=2) > 0] = 0, truth.max()
    logits = torch.zeros(1, classes, *shape, requires_grad=True)
    optimizer = torch.optim.Adam([logits], 0.1, eps=1e-12)
    for _ in range(15):
        optimizer.zero_grad()
        rd.losses.scribble_loss(logits, image, scribbles).backward()
        optimizer.step()
    found = (logits[:, 0] > 0).long() if classes == 1 else logits.argmax(1)
    assert (found != truth).sum() < 0.05 * (truth > 0).sum()


@given(st.integers(0, 1000), st.sampled_from([255, -100, 0]))
def test_without_its_other_terms_it_is_partial_cross_entropy(seed, ignored):
    torch.manual_seed(seed)
    logits, image = torch.randn(2, 3, 4, 5), torch.rand(2, 1, 16, 20)
    scribbles = torch.randint(3, (2, 16, 20)).masked_fill(torch.rand(2, 16, 20) < 0.8, ignored)
    full = F.interpolate(logits, (16, 20), mode="bilinear")
    found = rd.losses.scribble_loss(logits, image, scribbles, ignore_index=ignored, weight=0)
    torch.testing.assert_close(found, F.cross_entropy(full, scribbles, ignore_index=ignored))


def test_no_strokes_half_precision_and_forbidden_classes_stay_finite():
    logits = torch.randn(1, 3, 8, 8).bfloat16().index_fill(1, torch.tensor(2), -torch.inf)
    unmarked = torch.full((1, 8, 8), 255, dtype=torch.uint8)
    loss = rd.losses.scribble_loss(logits.requires_grad_(), torch.ones(1, 1, 8, 8), unmarked)
    assert loss.isfinite() and torch.autograd.grad(loss, logits)[0].isfinite().all()


@pytest.mark.parametrize(
    ("scribbles", "message"),
    [(torch.zeros(1, 8, 8), "long"), (torch.zeros(1, 1, 8, 8).long(), "channel"),
     (torch.full((1, 8, 8), 7), "holds 7")],
)  # fmt: skip
def test_bad_scribbles_are_named(scribbles, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rd.losses.scribble_loss(torch.zeros(1, 2, 8, 8), torch.zeros(1, 1, 8, 8), scribbles)


@given(st.integers(0, 1000))
def test_enough_sweeps_find_dijkstras_distances(seed):
    torch.manual_seed(seed)
    features, sources = torch.rand(1, 2, 5, 6, 1).double(), torch.rand(1, 2, 5, 6, 1) < 0.1
    sources[..., 0, 0, 0], lengths = True, (0.1, 0.2, 0.3)  # in this plane neither has diagonals
    exact = geodesic_distances(features[0].numpy(), sources[0].numpy(), lengths, None)
    found = swept_distances(features, sources, lengths, 30)[0]
    torch.testing.assert_close(found.float(), torch.from_numpy(exact))


def test_the_geodesic_length_counts_cut_chords_and_has_their_gradient():
    halves = F.one_hot((torch.arange(20) > 9).long().expand(1, 12, 20)).movedim(-1, 1).double()
    flat, spacing = torch.zeros(1, 1, 12, 20).double(), (1.0, 1.0)
    assert geodesic_length(halves, flat, spacing) == pytest.approx(12 * (2 + 4) / (4 * 240))
    assert geodesic_length(halves, 2 * halves, spacing) < 1e-6
    chances, guide = (
        torch.rand(1, 2, 6, 7).double().requires_grad_(),
        torch.rand(1, 2, 6, 7).double(),
    )
    assert torch.autograd.gradcheck(lambda x: geodesic_length(x, guide, spacing), chances)
