"""Refining separate objects."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F

import torch_rdlse as rd
from benchmarks.instances import precision

from ..problems import touching_disks

PAIR = touching_disks()
TRUTH = torch.tensor(
    np.block([[np.where(PAIR, PAIR + 300 * (2 * y + x), 0) for x in (0, 1)] for y in (0, 1)])
)
IMAGE = ((TRUTH > 0) + 0.5 * (TRUTH % 2))[None, None]
every_refiner = pytest.mark.parametrize("build", [rd.Refine, rd.Refine.pretrained])


@every_refiner
def test_the_same_labels_come_out_with_better_outlines(build):
    rough = TRUTH[2::4, 2::4].repeat_interleave(4, 0).repeat_interleave(4, 1).int()
    rough[1, 1] = 7  # nothing in the image speaks for it
    found = build().instances(rough[None], IMAGE + 0.05 * torch.randn(IMAGE.shape))[0]
    assert found.dtype == rough.dtype and torch.equal(found.unique(), rough.unique())
    assert (found != TRUTH).sum() < (rough != TRUTH).sum() / 2
    assert precision(found.numpy(), TRUTH.numpy()) > precision(rough.numpy(), TRUTH.numpy())
    assert not build().instances(0 * rough[None], IMAGE).any()


@every_refiner
def test_a_stack_of_probabilities_that_overlap(build):
    truth = torch.stack([k == TRUTH for k in (1, 2, 301, 1, 5)])[:, None]
    rough = F.interpolate(
        F.avg_pool2d(truth.roll(1, 3).float(), 4), scale_factor=4, mode="bilinear"
    )
    found = build().instances(rough, IMAGE + 0.05 * torch.randn(IMAGE.shape))
    assert ((found > 0.5) != truth).sum() < ((rough > 0.5) != truth).sum() / 2
    assert torch.equal(found[0] > 0.5, found[3] > 0.5) and not found[4].any()


def test_a_wrong_shape_is_named():
    with pytest.raises(ValueError, match="integer labels"):
        rd.Refine().instances(TRUTH, IMAGE)
