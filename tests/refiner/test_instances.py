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


OBJECTS = torch.stack([k == TRUTH for k in (1, 2, 301, 602)])[:, None]


def noisy_image():
    return IMAGE + 0.05 * torch.randn(IMAGE.shape)


@every_refiner
def test_a_stack_of_logits_on_a_grid_of_its_own(build):
    logits = 12 * F.interpolate(OBJECTS.roll(1, 3).float(), (31, 23), mode="area") - 6
    logits, image = torch.cat([logits, torch.full_like(logits[:1], -torch.inf)]), noisy_image()
    given, own = logits.clone(), F.interpolate(logits[:4], TRUTH.shape, mode="bilinear")
    found = build().instances(logits, image)
    assert ((found[:4] > 0) != OBJECTS).sum() < 0.6 * ((own > 0) != OBJECTS).sum()
    torch.testing.assert_close(found[0, :, -9:], own[0, :, -9:])  # far from it, nothing changes
    assert found[4].max() < 0 and torch.equal(logits, given)
    expected = torch.cat([0 * found[:1], found]).argmax(0)
    assert torch.equal(build().instances(logits, image, as_labels=True), expected)


def test_masks_within_boxes_lie_where_torchvision_pastes_them():
    from torchvision.models.detection.roi_heads import paste_masks_in_image
    from torchvision.ops import masks_to_boxes, roi_align

    boxes = masks_to_boxes(OBJECTS[:, 0]) + torch.tensor([-1.0, -2, 3, 2])
    masks = roi_align(OBJECTS.float(), list(boxes[:, None]), 7, aligned=True)
    pasted = paste_masks_in_image(masks, boxes, TRUTH.shape) > 0.5
    placed = rd.Refine(steps=0).instances(masks, IMAGE, boxes=boxes) > 0.5
    assert (placed != pasted).sum() < 0.12 * pasted.sum()  # it rounds the boxes to whole pixels
    found = rd.Refine.pretrained().instances(masks, noisy_image(), boxes=boxes) > 0.5
    assert (found != OBJECTS).sum() < (placed != OBJECTS).sum() / 2


def test_the_work_follows_the_objects_and_not_the_image():
    layer, pixels = rd.Refine.pretrained(), []
    layer.register_forward_pre_hook(lambda _, inputs: pixels.append(inputs[0].numel()))
    corners = 40.0 * torch.cartesian_prod(torch.arange(6), torch.arange(5))
    logits, boxes = (
        rd.disk((9, 9), radius=3).expand(30, 1, 9, 9),
        torch.cat([corners, corners + 18], 1),
    )
    labels = layer.instances(logits, torch.rand(1, 1, 900, 1000), boxes=boxes, as_labels=True)
    assert labels.shape == (1, 900, 1000) and len(labels.unique()) == 31
    assert sum(pixels) <= 30 * 48**2 and len(pixels) <= 4


def test_a_stack_in_a_volume_with_a_region():
    logits = rd.disk((6, 6, 6), radius=2)[None, None] * 4
    truth, roi = rd.disk((24, 24, 24), radius=9) > 0, torch.ones(1, 1, 24, 24, 24, dtype=torch.bool)
    roi[..., 12:] = False
    found = rd.Refine.pretrained().instances(logits, truth[None, None].float(), roi=roi)
    own = F.interpolate(logits, 24, mode="trilinear")
    torch.testing.assert_close(found[..., 12:], own[..., 12:])
    assert ((found > 0) != truth).sum() < 0.7 * ((own > 0) != truth).sum()


@pytest.mark.parametrize(
    ("objects", "boxes", "message"),
    [
        (torch.full((1, 1, 4, 4), torch.nan), None, "NaN"),
        (255 * OBJECTS.byte(), None, "0 and 1"),
        (OBJECTS, torch.zeros(3, 4), "for each of 4"),
        (OBJECTS[:1], torch.tensor([[5.0, 5, 2, 9]]), "ends before"),
        (TRUTH[None], torch.zeros(1, 4), "drop it"),
    ],
)
def test_bad_stacks_are_named(objects, boxes, message):
    with pytest.raises(ValueError, match=message):
        rd.Refine.pretrained().instances(objects, IMAGE, boxes=boxes)


def test_no_objects_and_a_box_off_the_image():
    layer, box = rd.Refine.pretrained(), torch.tensor([[-90.0, -90, -60, -60]])
    assert layer.instances(OBJECTS[:0], IMAGE).shape == (0, 1, *TRUTH.shape)
    assert not layer.instances(OBJECTS[:0], IMAGE, as_labels=True).any()
    assert not layer.instances(torch.ones(1, 1, 4, 4), IMAGE, boxes=box, as_labels=True).any()
