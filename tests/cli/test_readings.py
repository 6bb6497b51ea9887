"""How a prediction is found, read and laid, and what the command says of that."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from benchmarks.support.scenes import iou
from torch_rdlse import io

from ..io import scenes, test_annotations
from ..io.scenes import BALL, DISK, PICTURE, ROUGH, ROUGH_BALL, loaded, nifti, png, refine
from ..io.test_files import rdlse
from .test_cli import rows

pytestmark = pytest.mark.usefixtures("in_tmp_path")


@pytest.mark.parametrize(
    ("values", "line"),
    [(ROUGH, "a mask; label 1; background 0; on the image's grid"),
     (scenes.THREE * 4, "a label map; labels 4, 8; background 0; on the image's grid"),
     (ROUGH[::2, ::2] - 0.5,
      "logits; label 1 above 0; background below; stretched over the image (48 x 48, coarser)"),
     (np.stack([~ROUGH, ROUGH]) * 0.8 + 0.1,
      "probabilities; 2 competing classes, 0 to 1; background 0; on the image's grid")],
    ids=["mask", "labels", "logits", "classes"],
)  # fmt: skip
def test_one_line_says_how_the_prediction_was_read(values, line, capsys):
    np.save("p.npy", values)
    assert refine(png("a.png", PICTURE), "p.npy", "m.png") == 0
    assert capsys.readouterr().out.splitlines()[0] == f"p.npy: read as {line}."
    assert refine("a.png", "p.npy", "m.png", "-q") == 0 and not capsys.readouterr().out


def test_the_line_tells_of_a_mirrored_crop():
    nifti(scenes.SCAN).to_filename("a.nii")
    nifti(ROUGH_BALL.astype("u1")).slicer[len(ROUGH_BALL) - 1 :: -1, 3:].to_filename("p.nii")
    reading = io.read("p.nii", labels=True, like=io.read("a.nii")).reading
    assert reading.endswith("by its position (36 x 29 x 28, mirrored), of which it covers a part")


def as_stored(array, orientation):
    exif = Image.Exif()
    exif[274] = {6: 8, 8: 6}.get(orientation, orientation)
    return np.asarray(ImageOps.exif_transpose(Image.open(png("t.png", array, exif=exif))))


def photograph(orientation, rows=96):
    exif = Image.Exif()
    exif[274] = orientation
    return png("a.jpg", as_stored(PICTURE[:rows], orientation), exif=exif, quality=95)


@pytest.mark.parametrize("orientation", [2, 3, 6, 8])
@pytest.mark.parametrize("rows", [96, 72])
@pytest.mark.parametrize("reading", ["shown", "stored"])
def test_beside_a_rotated_photograph_the_reading_that_fits_is_taken(
    orientation, rows, reading, capsys
):
    mask = as_stored(ROUGH[:rows], orientation if reading == "stored" else 1)
    assert refine(photograph(orientation, rows), png("p.png", mask), "m.png") == 0
    assert iou(loaded("m.png") > 0, DISK[:rows]) > 0.95
    assert f"rotated image as {reading}" in capsys.readouterr().out


def test_where_nothing_tells_it_warns_and_takes_a_flag(capsys):
    image, mask = io.read(photograph(3)), np.zeros((96, 96), bool)
    mask[4:12, 4:20] = True
    with pytest.warns(UserWarning, match="--match stored"):
        assert np.array_equal(
            io.read(png("p.png", mask), labels=True, like=image).pixels[0] > 0, mask
        )
    found = io.read("p.png", labels=True, like=image, match="stored")
    assert np.array_equal(found.pixels[0] > 0, mask[::-1, ::-1])


@pytest.mark.parametrize(
    ("depth", "nodata"), [("u2", 0), ("i2", -9999), ("f4", -3.4028234663852886e38)]
)
def test_pixels_with_no_data_are_outside_the_region(depth, nodata):
    corner = np.indices(DISK.shape)[0] - np.indices(DISK.shape)[1] > 35
    image = np.where(corner, nodata, 9000.0 + 3.0 * PICTURE).astype(depth)
    tifffile.imwrite("a.tif", image, extratags=[(42113, "s", 0, str(nodata))])
    assert (
        rdlse("segment", "a.tif", "-o", "m.tif")
        == refine("a.tif", png("p.png", ROUGH), "n.tif")
        == 0
    )
    assert all(iou(tifffile.imread(x) > 0, DISK) > 0.95 for x in ("m.tif", "n.tif"))
    assert np.array_equal(io.read("a.tif").valid[0], ~corner) and io.read("m.tif").valid is None


def test_a_masks_value_for_no_data_is_no_label():
    mask = np.where(np.arange(96) < 9, 255, DISK).astype("u1")
    tifffile.imwrite("p.tif", mask, extratags=[(42113, "s", 0, "255")])
    assert np.array_equal(io.read("p.tif", labels=True).pixels[0], DISK)


@pytest.mark.parametrize("oblique", [False, True])
def test_infinite_logits_on_another_grid_give_no_nan(oblique):
    turn = np.array([[0.99, 0.14, 0, -2], [-0.14, 0.99, 0, 2], [0, 0, 1, 0], [0, 0, 0, 1]])
    affine = scenes.AFFINE @ (turn if oblique else np.eye(4)) @ np.diag([2, 2, 2, 1])
    nifti(scenes.SCAN).to_filename("a.nii")
    nifti(np.where(BALL[::2, ::2, ::2], 3.0, -np.inf), affine).to_filename("p.nii")
    found = io.read("p.nii", like=io.read("a.nii")).pixels[0].T
    assert set(np.unique(found).round(3)) == {-np.inf, 3} and iou(found > 0, BALL) > 0.75


def test_nnunets_channels_are_one_image_and_its_archive_is_passed_over():
    Path("in").mkdir(), Path("p").mkdir()
    for name in "ab":
        nifti(0 * scenes.SCAN).to_filename(f"in/{name}_0000.nii.gz")
        nifti(scenes.SCAN).to_filename(f"in/{name}_0001.nii.gz")
        nifti(ROUGH_BALL.astype("u1")).to_filename(f"p/{name}.nii.gz")
        np.savez(f"p/{name}.npz", probabilities=np.ones((2, 3, 3))), Path("p/plans.json").touch()
    assert refine("in", "p", "out") == 0 and len(list(Path("out").iterdir())) == 2
    assert iou(loaded("out/b_0000_mask.nii.gz") > 0, BALL) > 0.9


@pytest.mark.parametrize("folder", ["in", "p"])
def test_cellposes_masks_pair_up_even_beside_the_images(folder):
    Path("in").mkdir(), Path("p").mkdir()
    for name in "ab":
        png(f"in/{name}.tif", PICTURE), png(f"{folder}/{name}_cp_masks.png", ROUGH.astype("u2"))
        np.save(f"{folder}/{name}_seg.npy", {}), png(f"{folder}/{name}_flows.tif", PICTURE)
    assert refine("in", folder, "out") == 0 and len(list(Path("out").iterdir())) == 2
    assert iou(loaded("out/b_mask.tif") > 0, DISK) > 0.95


def test_other_images_masks_are_not_taken_for_organs(capsys):
    Path("p").mkdir(), png("a.png", PICTURE), png("b.png", PICTURE), png("p/b.png", ROUGH)
    assert refine("a.png", "p", "m.png") == 1 and "0 files of its name" in capsys.readouterr().err


def test_a_folders_animations_and_archives_are_passed_over():
    assert rdlse("segment", png("a.png", PICTURE), "--gif", "-o", "out") == 0
    np.savez("out/notes.npz", a=1), png("out/b.webp", PICTURE), png("out/a_mask.gif", PICTURE)
    assert [x.name for x in io.list_images("out")] == ["a_mask.png", "b.webp"]


@pytest.mark.slow
def test_evaluate_takes_annotations_as_their_named_classes():
    test_annotations.write_yolo(), Path("labels/classes.txt").write_text("=car\ndog\n")
    masks = test_annotations.saved(test_annotations.data_set(["a.png", "b.png"]))
    assert rdlse("evaluate", "in", "--prediction", "labels", "--masks", masks, "-o", "report") == 0
    found = rows("report/scores.csv")
    assert [x["name"] for x in found] == ["'=car", "dog"] * 2
    assert [x["example"] for x in found[:2]] == ["a.png, layer 0", "a.png, layer 1"]  # they overlap
    assert min(float(x["iou_before"]) for x in found) > 90
