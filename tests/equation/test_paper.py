"""The claims of the paper that reproduce. docs/paper.md has them all."""

import torch
from scipy.ndimage import label

import torch_rdlse as rd
from benchmarks.paper.motion import dumbbell_start
from benchmarks.paper.setup import SHAPE, evolve, finish, jaccard, objects, weak_edge


def test_diffusion_prevents_the_spike_of_the_plain_scheme():
    start = rd.disk((100, 100), (50, 50), 30)
    diffused, plain = (evolve(rd.Motion(-1), m, start, None, 100)[-1] for m in ("rd", "none"))
    assert diffused.diff(n=2).abs().max() < 1 < 10 < plain.diff(n=2).abs().max()


def test_the_dumbbell_pinches_off():
    states = evolve(rd.Motion(curvature=1), "rd", dumbbell_start(), None, 100)
    assert [label(phi[0, 0] > 0)[1] for phi in states] == [1, 2]


def test_gac_tends_to_a_piecewise_constant():
    radius = 100 - rd.disk(SHAPE, radius=100)
    image = finish(0.3 + 0.4 * ((radius > 10) & (radius < 22)), 0)
    phi = evolve(rd.GAC(-0.5), "rd", 28 - radius, image, 3000)[-1, 0, 0]
    regions = [phi[radius < 7], phi[(radius - 16).abs() < 3], phi[radius > 25]]
    assert max(region.std() for region in regions) < 0.05
    assert torch.stack([region.mean() for region in regions]).diff().abs().min() > 5


def test_gac_holds_a_weak_edge():
    grey, mask = weak_edge()
    phi = evolve(rd.GAC(0.5), "rd", rd.disk(SHAPE, radius=8) > 0, finish(grey, 0.0002), 3000)[-1]
    assert jaccard(phi, mask) > 0.95


def test_chan_vese_finds_the_objects_from_any_start():
    grey, mask = objects()
    for start in (rd.disk(SHAPE, (50, 8), 5), rd.disk(SHAPE, (17, 17), 4), rd.checkerboard(SHAPE)):
        phi = evolve(rd.ChanVese(mu=0.001 * 255**2), "rd", start > 0, finish(grey, 0.02), 1000)[-1]
        assert jaccard(phi, mask, either_phase=True) > 0.8
