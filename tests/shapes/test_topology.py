"""Kept topology, against scikit-image's counts."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter
from skimage.measure import euler_number, label

import torch_rdlse as rd
from benchmarks.support.scenes import iou

from ..problems import ball, noise

every_dimension = pytest.mark.parametrize("shape", [(40, 44), (14, 16, 18)])


def topology(mask):
    """Components, holes or cavities, and the Euler number, which then gives the handles."""
    mask = np.asarray(mask)
    outside = label(np.pad(~mask, 1, constant_values=True), connectivity=1).max()
    return label(mask).max(), outside, euler_number(mask, mask.ndim)


def blobs(shape, seed, sigma=2):
    field = gaussian_filter(noise(shape, 1, seed), sigma)
    return field / field.std()


@every_dimension
@pytest.mark.parametrize("model", [None, rd.GAC(0.5), rd.Motion(-0.3)])
@given(st.integers(0, 999))
def test_segment_keeps_the_topology_of_any_start(shape, model, seed):
    image, start = blobs(shape, seed) > 0.3, blobs(shape, seed + 1, 1.5) > 0.4
    found = rd.segment(image, model, init=start, keep_topology=True, max_steps=60).mask
    assert topology(found) == topology(start) and (found != start).any()


def test_two_seeds_fill_one_object_and_do_not_merge():
    disk, options = ball((48, 48), 16), {"init": [(24, 16), (24, 32)]}
    kept, plain = (rd.segment(disk, keep_topology=keep, **options) for keep in (True, False))
    assert label(kept.mask).max() == 2 and label(plain.mask).max() == 1
    assert iou(kept.mask, disk) > 0.93 and kept.converged


@every_dimension
def test_phases_keep_theirs_within_a_region(shape):
    image, start = (np.digitize(blobs(shape, seed), (0, 0.8)) for seed in (0, 1))
    roi = np.indices(shape)[0] > 2
    found = rd.segment(image, phases=3, init=start, roi=roi, keep_topology=True, max_steps=30).mask
    assert all(topology(found == k) == topology((start == k) & roi) for k in (1, 2))


@every_dimension
@pytest.mark.parametrize("build", [rd.Refine, rd.Refine.pretrained])
@pytest.mark.parametrize(("classes", "multilabel"), [(1, False), (3, False), (2, True)])
@pytest.mark.slow
def test_refiners_keep_the_networks(shape, build, classes, multilabel):
    logits = torch.tensor(np.stack([blobs(shape, k, 1.2) for k in range(classes)])).float()[None]
    image = (logits[:, :1].roll(1, -1) > 0.5).float()

    def topologies(scores):
        softmax = [scores[0].argmax(0) == k for k in range(1, classes)]
        return [
            topology(mask) for mask in (scores[0] > 0 if multilabel or classes == 1 else softmax)
        ]

    found = build(keep_topology=True, multilabel=multilabel)(logits.requires_grad_(), image)
    assert (
        topologies(found)
        == topologies(logits)
        != topologies(build(multilabel=multilabel)(logits, image))
    )
    found.sum().backward()
    assert logits.grad.isfinite().all() and logits.grad.any()
