"""``--model threshold``, the warnings of a lost contour, ``rdlse fill`` and ``--track``."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile

from benchmarks.support.scenes import iou

from ..filling.test_fill import disks, only, swinging
from ..io.test_files import rdlse
from ..problems import noise
from ..solver.test_threshold import SHAPES, scan
from .test_cli import rows

pytestmark = pytest.mark.usefixtures("in_tmp_path")
AFFINE = np.diag([0.8, 0.8, 3.0, 1.0])


def save_movie(path, frames):
    axes = "TYX" if frames.ndim == 3 else "TZYX"
    tifffile.imwrite(path, frames, imagej=True, metadata={"axes": axes})


@pytest.mark.parametrize(
    "flags",
    ["--model threshold", "--lower 40 --upper 120 --curvature 0.4", "--lower -10 --upper inf"],
)
def test_a_threshold_in_the_files_units(flags, capsys):
    image, organ, _ = scan(SHAPES[1])
    nibabel.save(nibabel.Nifti1Image(image.T, np.eye(4)), "ct.nii")
    assert rdlse("segment", "ct.nii", "-o", "m.nii", "--seed", "18,18,18", *flags.split()) == 0
    assert iou(nibabel.load("m.nii").get_fdata().T > 0, organ) > 0.95
    assert "warning" not in capsys.readouterr().err


@pytest.mark.filterwarnings("error:.*The contour")
def test_the_summary_names_the_file_that_flooded(capsys):
    Path("in").mkdir()
    image = scan(SHAPES[0])[0]
    np.save("in/good.npy", image)
    np.save("in/flat.npy", np.full_like(image, 80))
    flags = "--lower 40 --upper 120 --intensity-window -160 240 --seed 32,32 --csv s.csv"
    assert rdlse("segment", "in", "-o", "out", *flags.split()) == 0
    warnings = {Path(row["input"]).stem: row["warning"] for row in rows("s.csv")}
    assert not warnings["good"] and "--lower and --upper, or raise --curvature." in warnings["flat"]
    assert f"flat.npy: {warnings['flat']}" in capsys.readouterr().err


def test_fill_keeps_the_grid_and_the_labels_values(capsys):
    labels, image = swinging(7, 8)
    sparse = only(labels, z=[0, 6]).astype("u1")
    nibabel.save(nibabel.Nifti1Image(image.T, AFFINE), "scan.nii.gz")
    nibabel.save(nibabel.Nifti1Image(sparse.T, AFFINE), "sparse.nii.gz")
    assert (
        rdlse("fill", "scan.nii.gz", "--labels", "sparse.nii.gz", "-o", "a.nii.gz", "--mesh") == 0
    )
    full = nibabel.load("a.nii.gz")
    assert np.allclose(full.affine, AFFINE) and Path("a_mesh.obj").exists()
    assert min(iou(k == full.get_fdata().T, labels == k) for k in (3, 7)) > 0.85

    assert rdlse("fill", "sparse.nii.gz", "--axis", "0", "--slices", "3", "-o", "b.nii.gz") == 0
    areas = (nibabel.load("b.nii.gz").get_fdata() > 0).sum((0, 1))
    assert areas[3] == 0 < areas[1] and "warning" not in capsys.readouterr().err
    assert rdlse("fill", "scan.nii.gz", "--labels", "a.nii.gz", "-o", "c.nii.gz") == 0
    assert "Nothing was filled" in capsys.readouterr().err
    assert (
        rdlse("fill", "scan.nii.gz", "--labels", "a.nii.gz", "-o", "a.nii.gz", "--overwrite") == 2
    )


def test_fill_goes_through_time(capsys):
    labels, image = swinging(7, 8)
    save_movie("movie.tif", image.astype("f4"))
    sparse = only(labels, z=[0, 2, 4]).astype("u1")
    sparse[2] *= sparse[2] == 3
    save_movie("keys.tif", sparse)
    assert rdlse("fill", "movie.tif", "--labels", "keys.tif", "--extend", "all", "-o", "m.tif") == 0
    assert iou(tifffile.imread("m.tif") == 3, labels == 3) > 0.85
    assert "Label 7 is missing" in capsys.readouterr().err

    tubes = np.stack([disks([(24, 20 + 4 * t)] * 5, 8) for t in range(2)]).astype("u1")
    save_movie("tubes.tif", only(tubes, y=[0, 4]))
    assert rdlse("fill", "tubes.tif", "-o", "t.tif") == 0
    assert np.array_equal(tifffile.imread("t.tif") > 0, tubes > 0)


@pytest.mark.parametrize("flags", ["--model gac --balloon 0", "--model threshold", "--instances"])
def test_track_keeps_several_labels_that_outrun_their_own_size(flags):
    ways = {4: [(20, 14 + 7 * t) for t in range(6)], 9: [(46, 14 + 7 * t) for t in range(6)]}
    labels = sum(k * disks(way, 8, (64, 72)) for k, way in ways.items()).astype("u1")
    save_movie("a.tif", (60 + 120 * (labels > 0) + noise(labels.shape, 4)).astype("u1"))
    tifffile.imwrite("first.tif", labels[0])
    assert (
        rdlse("segment", "a.tif", "--init", "first.tif", "--track", "-o", "m.tif", *flags.split())
        == 0
    )
    found = tifffile.imread("m.tif")
    assert min(iou(found[t] == k, labels[t] == k) for t in range(6) for k in ways) > 0.8


def test_track_carries_scribbles_on():
    truth = disks([(24, 12 + 5 * t) for t in range(5)], 8)
    save_movie("a.tif", (60 + 120 * truth + noise(truth.shape, 4)).astype("u1"))
    strokes = np.zeros(truth.shape, "u1")
    strokes[0, 24, 8:16], strokes[0, 24, 26:44] = 2, 1
    save_movie("strokes.tif", strokes)
    assert rdlse("segment", "a.tif", "--scribbles", "strokes.tif", "--track", "-o", "m.tif") == 0
    assert iou(tifffile.imread("m.tif") == 2, truth) > 0.9
