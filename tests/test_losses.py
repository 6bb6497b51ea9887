"""The losses."""

import math

import pytest
import torch

import torch_rdlse as rd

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
