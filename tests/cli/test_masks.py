"""``rdlse smooth``, and ``rdlse refine --pretrained`` on hard masks."""

import json
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk
from PIL import Image

import torch_rdlse as rd

from ..io.test_files import rdlse
from ..problems import ball, noise, touching_disks

pytestmark = pytest.mark.usefixtures("in_tmp_path")


@pytest.mark.parametrize(
    ("values", "flags"),
    [((0, 255, 255), []), ((0, 3, 9), []), ((0, 90, 200), ["--kind", "mask"]),
     ((0, 300, 7), ["--instances"])],
)  # fmt: skip
def test_refine_takes_a_small_hard_mask_through_refine_mask(values, flags):
    truth = np.array(values, "u2")[touching_disks()]
    image, small = (truth > 0) + (truth == values[1]) + noise(truth.shape, 0.1), truth[2::4, 2::4]
    np.save("image.npy", image)
    Image.fromarray(small).save("small.png")
    extras = "--pretrained", "--gif", "--phi", "--contours"
    assert (
        rdlse("refine", "image.npy", "--prediction", "small.png", "-o", "m.png", *extras, *flags)
        == 0
    )
    assert np.array_equal(Image.open("m.png"), rd.refine_mask(small, image).mask)


@pytest.mark.parametrize("kind", ["nii.gz", "nrrd"])
@pytest.mark.parametrize("flags", [["--isotropic"], ["--scale", "4,1,1"], ["--shape", "32,30,30"]])
def test_a_finer_volume_lies_in_the_same_place(kind, flags):
    labels = -5 * ball((32, 30, 30), 11)[2::4].astype("i2")
    volume = sitk.GetImageFromArray(labels)
    volume.SetSpacing((0.5, 0.5, 2)), volume.SetOrigin((7, -3, 20))
    volume.SetDirection((0, 0, 1, 0.6, 0.8, 0, -0.8, 0.6, 0))
    sitk.WriteImage(volume, f"in.{kind}")
    assert (
        rdlse("smooth", f"in.{kind}", "-o", f"out.{kind}", "--mesh", "--tolerance", 0.1, *flags)
        == 0
    )
    found = sitk.ReadImage(f"out.{kind}")
    assert np.array_equal(
        sitk.GetArrayFromImage(found), rd.refine_mask(labels, shape=(32, 30, 30)).mask
    )
    for corner in (0, 1):
        ours, theirs = (
            x.TransformContinuousIndexToPhysicalPoint([corner * n - 0.5 for n in x.GetSize()])
            for x in (found, volume)
        )
        assert ours == pytest.approx(theirs, abs=1e-4)
    lines = Path("out_mesh.obj").read_text().splitlines()
    vertices = np.array([x.split()[1:] for x in lines if x[0] == "v"], float)
    centre = volume.TransformContinuousIndexToPhysicalPoint((14.5, 14.5, 3.4))
    assert np.linalg.norm(vertices - centre, axis=1) == pytest.approx(5.5, abs=0.7)


def test_a_palettes_indices_are_smoothed_and_the_tolerance_thins_the_polygons():
    blocks = touching_disks()[2::4, 2::4].repeat(4, 0).repeat(4, 1).astype("u1")
    picture = Image.fromarray(blocks)
    picture.putpalette([0, 0, 0, 255, 0, 0, 0, 255, 0])
    picture.save("blocks.png")
    points = []
    for tolerance in (0, 0.5):
        flags = "--contours", "--overlay", "--overwrite", "--tolerance", tolerance, "--csv", "a.csv"
        assert rdlse("smooth", "blocks.png", "-o", "m.png", *flags) == 0
        features = json.loads(Path("m_contours.geojson").read_text())["features"]
        assert [x["properties"]["label"] for x in features] == [1, 2]
        points.append(len(features[0]["geometry"]["coordinates"][0]))
    assert np.array_equal(Image.open("m.png"), rd.refine_mask(blocks).mask)
    assert not np.array_equal(Image.open("m.png"), blocks) and points[1] < points[0] / 3


@pytest.mark.parametrize(
    ("flags", "message"),
    [(["--scale", "0.5"], "only make that larger"), (["--shape", "64"], "for each axis"),
     (["--isotropic"], "pass --spacing"), (["--scale", "9999"], "--max-voxels")],
)  # fmt: skip
def test_a_grid_that_cannot_be_is_named(flags, message, capsys):
    np.save("a.npy", ball((16, 16), 5))
    assert rdlse("smooth", "a.npy", "-o", "m.npy", *flags) == 1
    assert message in capsys.readouterr().err and not Path("m.npy").exists()
