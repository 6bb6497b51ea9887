"""Masks at full size that are off by more than a pixel, and calls that change nothing."""

import numpy as np
import pytest
import skimage.draw
import torch
from PIL import Image
from scipy import ndimage

import torch_rdlse as rd
from benchmarks.support.scenes import iou
from torch_rdlse._cli.main import main

DISK = (rd.disk((160, 160), (78, 83), 55) > 0).numpy()
ANGLES = np.arange(6) * np.pi / 3 + 0.2
HEXAGON = skimage.draw.polygon2mask(
    DISK.shape, 55 * np.c_[np.cos(ANGLES), np.sin(ANGLES)] + (78, 83)
)


def picture(mask):
    return (60 + 120 * mask + np.random.default_rng(0).normal(0, 5, mask.shape)).astype("u1")


@pytest.mark.parametrize("reach", [None, 8])
def test_a_polygon_finds_its_object(reach):
    result = rd.refine_mask(HEXAGON, picture(DISK), reach=reach)
    assert iou(HEXAGON, DISK) < 0.85 and iou(result.mask, DISK) > 0.98 and result.notice is None


@pytest.mark.parametrize("reach", [None, 3])
def test_a_networks_labels_in_a_volume(reach):
    truth = (rd.disk((48, 48, 48), (22, 24, 25), 15) > 0).numpy()
    rough = 7 * np.roll(ndimage.binary_erosion(truth), 2, 1)
    found = rd.refine_mask(rough, picture(truth), reach=reach).mask
    assert iou(rough > 0, truth) < 0.8 and iou(found == 7, truth) > 0.9


def test_an_estimate_leaves_small_parts_alone_and_a_given_reach_does_not():
    speck, shown = ((rd.disk(DISK.shape, (12, x), 3.5) > 0).numpy() for x in (12, 14))
    estimated, given = (
        rd.refine_mask(HEXAGON | speck, picture(DISK | shown), reach=x).mask for x in (None, 8)
    )
    corner = np.s_[:24, :24]
    assert np.array_equal(estimated[corner], speck[corner]) and iou(estimated, DISK | speck) > 0.98
    assert not np.array_equal(given[corner], speck[corner])


@pytest.mark.parametrize("block", [1, 2])
def test_no_outline_moves_beyond_the_reach(block):
    rough = HEXAGON[::block, ::block]
    given = rough.repeat(block, 0).repeat(block, 1)
    near, far = (rd.refine_mask(rough, picture(DISK), reach=x).mask for x in (3, 10))
    depth = ndimage.distance_transform_edt(~given)
    assert depth[near].max() <= 3 + block < depth[far].max()


def test_a_right_mask_stays_and_the_result_says_so():
    result = rd.refine_mask(torch.tensor(DISK), picture(DISK))
    assert iou(result.mask.numpy(), DISK) > 0.999 and "reach=8" in result.notice
    assert "reach=6" in rd.refine_mask(DISK, picture(DISK), reach=3).notice
    assert "block=" in rd.refine_mask(DISK).notice
    assert "one label" in rd.refine_mask(0 * DISK, picture(DISK)).notice


@pytest.mark.parametrize(("period", "radius"), [(32, 5), (16, 3), (32, 8), (12, 2.5)])
def test_a_regular_pattern_is_no_staircase(period, radius):
    dots = np.hypot(*np.indices((256, 256)) % period - period // 2) < radius
    assert np.array_equal(rd.refine_mask(dots).mask, dots)


@pytest.mark.parametrize(("reach", "image"), [(0, DISK), (np.nan, DISK), (4, None)])
def test_a_bad_reach_is_named(reach, image):
    with pytest.raises(ValueError, match="reach"):
        rd.refine_mask(DISK, image, reach=reach)


def test_the_commands(in_tmp_path, capsys):
    for name, pixels in {"a": picture(DISK), "rough": HEXAGON, "right": DISK}.items():
        Image.fromarray(pixels).save(f"{name}.png")
    np.save("logits.npy", 3.5 * DISK - 1.25)

    def run(command):
        return main(
            [*command.split(), "-o", "out.png", "--overwrite", "-q"]
        ), capsys.readouterr().err

    assert run("refine a.png --prediction rough.png --reach 8") == (0, "")
    assert iou(np.asarray(Image.open("out.png")) > 0, DISK) > 0.98
    for flags in ("", "--pretrained", "--new-holes"):
        assert "unchanged" in (said := run(f"refine a.png --prediction right.png {flags}")[1])
        assert "--reach 8" in said
    assert "--block 4" in run("smooth right.png")[1] and run("smooth right.png --block 4") == (
        0,
        "",
    )
    status, said = run("refine a.png --prediction logits.npy --reach 8")
    assert status == 1 and "--reach is for a hard mask" in said
