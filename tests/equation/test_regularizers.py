"""Each regulariser against a property that it must have."""

import pytest
import torch

import torch_rdlse as rd
from torch_rdlse import regularizers as R

from ..problems import PROBLEMS, disk_image

NAMES = ["rd", "gdrlse1", "gdrlse2", "gdrlse3", "reinit", "gaussian", "box", "none"]


def regularize(phi, regularizer, steps, **options):
    layer = rd.RDLSE(
        rd.Motion(), steps, dt1=0.5, regularizer=regularizer, scheme="paper", **options
    )
    return layer(phi[None, None].double())[0, 0]


def slope_near_contour(phi):
    return torch.stack(torch.gradient(phi)).norm(dim=0)[phi.abs() < 1.5].mean()


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("scale", [0.6, 2.0])
@pytest.mark.parametrize("sign", ["peng", "sussman"])
def test_reinitialisation_restores_the_distance(ndim, scale, sign):
    distance = rd.disk((28,) * ndim, radius=8)
    phi = regularize(scale * distance, R.Reinitialization(every=1, iterations=30, sign=sign), 1)
    assert slope_near_contour(phi) == pytest.approx(1, abs=0.07)
    assert (phi - distance)[distance.abs() < 2].abs().mean() < 0.2


@pytest.mark.parametrize(
    ("variant", "slope", "limit"),
    [(1, 2, 1), (1, 0.7, 1), (2, 2, 1), (2, 0.7, 1), (2, 0.3, 0), (3, 1, 0)],
)
@pytest.mark.slow
def test_gdrlse_draws_the_slope_to_its_wells(variant, slope, limit):
    ramp = slope * (torch.arange(12) - 5.5).expand(3, 12)
    phi = regularize(ramp, R.GDRLSE(variant), 2000)
    assert phi[1, 6] - phi[1, 5] == pytest.approx(limit, abs=0.1)


@pytest.mark.parametrize(
    ("regularizer", "variance"),
    [("rd", 0.2), (R.Gaussian(sigma=1), 1), ("box", 2 / 3), ("none", 0)],
)
def test_kernels_keep_mass_and_spread_it_by_their_variance(regularizer, variance):
    point = torch.zeros(31, 31)
    point[15, 15] = 1
    phi = regularize(point, regularizer, 4, dt2=0.1)
    assert phi.sum() == pytest.approx(1)
    assert phi.sum(0) @ (torch.arange(31.0).double() - 15) ** 2 == pytest.approx(
        4 * variance, rel=0.01
    )


@pytest.mark.parametrize("name", NAMES)
def test_with_every_model_and_with_segment(name):
    for problem in PROBLEMS.values():
        for shape in ((7, 8), (4, 5, 6)):
            layer = rd.RDLSE(problem.model, 10, regularizer=name, backend="torch")
            assert layer(**problem.inputs(shape)).isfinite().all()
    image = disk_image(48, 14)
    assert (rd.segment(image, regularizer=name, max_steps=25).mask != image).float().mean() < 0.08
