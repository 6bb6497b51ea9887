"""Files from scanners and microscopes. Results are read back with another library."""

import csv
import json
import warnings
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
import tifffile
from PIL import Image
from skimage.measure import points_in_poly

import torch_rdlse as rd
from benchmarks.support.scenes import iou
from torch_rdlse.io import read

from ..problems import ball, cell, noise
from .test_files import GREY, MASK, VOLUME, rdlse

SAMPLES = Path(pydicom.__file__).parent / "data/test_files"
pytestmark = pytest.mark.usefixtures("in_tmp_path")


def nifti(kind=nibabel.Nifti1Image, shear=0.0, array=VOLUME):
    qform = np.array([[0, -0.75, 0, 5], [0.5, 0, 0, -7], [0, 0, -2, 11], [0, 0, 0, 1]])
    sform = qform + np.array([[0, 0, shear, 30], *[[0] * 4] * 3])
    image = kind(array.T.astype("i2") * 900, None)
    image.set_qform(qform, 1)
    image.set_sform(sform, 4)
    image.header.set_xyzt_units("micron", "msec")
    return image


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@pytest.mark.parametrize("shear", [0, 0.6])
def test_nifti_keeps_both_forms_and_codes(kind, shear):
    image = nifti(kind, shear)
    image.header.set_slope_inter(2, -100)
    image.to_filename("a.nii.gz")
    assert rdlse("segment", "a.nii.gz", "-o", "m.nii") == 0
    mask = nibabel.load("m.nii")
    assert type(mask) is kind and np.array_equal(mask.get_fdata().T, VOLUME)
    for form in ("get_qform", "get_sform"):
        np.testing.assert_equal(*(getattr(x, form)(coded=True) for x in (mask, image)))
    assert mask.header.get_xyzt_units() == ("micron", "msec")


def test_spacing_replaces_that_of_both_forms():
    nifti().to_filename("a.nii")
    assert rdlse("segment", "a.nii", "-o", "m.nii", "--spacing", "0.003,0.001,0.001") == 0
    for form in (nibabel.load("m.nii").get_qform(), nibabel.load("m.nii").get_sform()):
        assert np.linalg.norm(form[:3, :3], axis=0) == pytest.approx([1, 1, 3])


def test_units_go_from_imagej_to_nifti():
    metadata = {"axes": "ZYX", "spacing": 400, "unit": "micron", "zunit": "nm"}
    tifffile.imwrite(
        "a.tif", VOLUME.astype("u1"), imagej=True, resolution=(5, 5), metadata=metadata
    )
    assert rdlse("segment", "a.tif", "-o", "m.nii") == 0
    header = nibabel.load("m.nii").header
    assert header.get_zooms() == pytest.approx((0.2, 0.2, 0.4))
    assert header.get_xyzt_units()[0] == "micron"


def write_series(positions, slopes=None):
    Path("ct").mkdir()
    for index, position in enumerate(positions):
        slope, plane = slopes[index] if slopes else 1, pydicom.dcmread(SAMPLES / "CT_small.dcm")
        values = (400 + 800 * VOLUME[index % len(VOLUME)]) // slope
        plane.set_pixel_data(values.astype("i2"), "MONOCHROME2", 16)
        plane.ImagePositionPatient, plane.PixelSpacing = list(position), [0.75, 0.5]
        plane.RescaleSlope, plane.RescaleIntercept = slope, -1000
        plane.save_as(f"ct/{index * 7 % 31}.dcm")


@pytest.mark.parametrize(
    ("depths", "cause"),
    [([z for z in range(24) if z not in (9, 10, 11)], "gap"), ([*range(12)] * 2, "same position")],
)
def test_an_irregular_series_is_refused_by_its_cause(depths, cause, capsys):
    write_series([(0, 0, 2 * z) for z in depths])
    assert rdlse("segment", "ct", "-o", "m.nii") == 1
    assert cause in capsys.readouterr().err and not Path("m.nii").exists()


def test_a_tilted_gantry_and_a_slope_for_each_slice():
    write_series([(3, 0.5 * z, 2 * z) for z in range(12)], slopes=[1, 2, 4, 8] * 3)
    assert np.array_equal(read("ct").pixels[0], 800 * VOLUME - 600)
    assert rdlse("segment", "ct", "-o", "m.nii", "--csv", "s.csv") == 0
    corner = nibabel.load("m.nii").affine @ (4, 2, 11, 1)
    assert corner[:3] == pytest.approx([-(3 + 4 * 0.5), -(5.5 + 2 * 0.75), 22], abs=1e-4)
    (row,) = csv.DictReader(Path("s.csv").read_text("utf-8-sig").splitlines())
    assert float(row["size"]) == pytest.approx(VOLUME.sum() * 0.75, rel=1e-4)


def test_pixels_agree_with_pydicom_on_its_samples():
    agreed = set()
    for path in sorted(SAMPLES.glob("*.dcm")):
        try:
            found = read(path)
        except ValueError as error:
            assert "corrupt" not in str(error) or "truncated" in path.name
            continue
        with warnings.catch_warnings(action="ignore"):
            dataset = pydicom.dcmread(path, force=True)
            try:
                expected = pydicom.pixels.apply_modality_lut(dataset.pixel_array, dataset)
            except (RuntimeError, AttributeError):  # it needs a plugin, or a transfer syntax
                continue
        if "PALETTE" in dataset.PhotometricInterpretation:
            expected = pydicom.pixels.apply_color_lut(expected, dataset)
        pixels = np.moveaxis(found.pixels, int(found.timed), -1)
        np.testing.assert_allclose(pixels.squeeze(), expected, rtol=1e-6, err_msg=path.name)
        agreed.add(path.stem)
    assert {"SC_rgb_rle_16bit", "rtdose_expb", "rtdose", "examples_ybr_color"} <= agreed
    lossless, plain = (read(SAMPLES / f"MR_small{x}.dcm") for x in ("_jpeg_ls_lossless", ""))
    assert np.array_equal(lossless.pixels, plain.pixels)


CENTRES = np.random.default_rng(0).uniform(12, 36, (8, 2))
TRUTH = np.stack([rd.disk((48, 48), centre, 8).numpy() > 0 for centre in CENTRES])
MOVIE = (100 + 100 * TRUTH + noise(TRUTH.shape, 3)) * np.linspace(1, 0.4, 8)[:, None, None]


@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_a_time_lapse_goes_frame_by_frame(kind):
    metadata = {"axes": "TYX", "finterval" if kind == "imagej" else "TimeIncrement": 2.5}
    tifffile.imwrite("a.tif", MOVIE.astype("u1"), metadata=metadata, **{kind: True})
    flags = "--gif", "--overlay", "--contours", "--phi", "--csv", "s.csv"
    assert rdlse("segment", "a.tif", "-o", "m.tif", *flags) == 0
    with tifffile.TiffFile("m.tif") as file:
        assert file.series[0].axes == "TYX" and file.imagej_metadata["finterval"] == 2.5
        assert min(map(iou, file.asarray() > 0, TRUTH)) > 0.95
    assert Image.open("m_evolution.gif").n_frames == 8
    assert len(Path("s.csv").read_text("utf-8").splitlines()) == 9
    assert rdlse("refine", "a.tif", "--prediction", "m.tif", "-o", "r.nii") == 0
    assert iou(nibabel.load("r.nii").get_fdata().T[:, 0] > 0, TRUTH) > 0.95
    assert rdlse("segment", "a.tif", "-o", "z.tif", "--time-as-depth") == 0
    assert tifffile.TiffFile("z.tif").series[0].axes == "ZYX"


def test_volumes_in_time():
    movie = np.stack([VOLUME, np.roll(VOLUME, 3, 2)])
    image = nifti(array=movie)
    image.header["pixdim"][4] = 40
    image.to_filename("a.nii")
    assert rdlse("segment", "a.nii", "-o", "m.nii", "--mesh") == 0
    assert rdlse("segment", "a.nii", "-o", "m.tif") == 0
    assert np.array_equal(
        sitk.GetArrayFromImage(sitk.ReadImage("m.tif")).ravel() > 0, movie.ravel()
    )
    assert np.array_equal(nibabel.load("m.nii").get_fdata().T, movie)
    assert nibabel.load("m.nii").header.get_zooms() == image.header.get_zooms()


def test_tracking_follows_one_object_over_a_dropped_frame():
    own = np.stack([rd.disk((48, 80), (24, 16 + 2 * t), 9).numpy() > 0 for t in range(6)])
    movie = 100 + 100 * (own | (rd.disk((48, 80), (24, 64), 9).numpy() > 0)) + noise(own.shape, 3)
    movie[3], own[3] = 0, own[2]
    tifffile.imwrite("a.tif", movie.astype("u1"), imagej=True, metadata={"axes": "TYX"})
    assert (
        rdlse(*["segment", "a.tif", "-o", "m.tif", "--model", "gac", "--seed", "24,16", "--track"])
        == 0
    )
    assert min(map(iou, tifffile.imread("m.tif") > 0, own)) > 0.85


def test_geojson_from_the_corner_covers_the_same_pixels():
    Image.fromarray(GREY).save("a.png")
    assert rdlse("segment", "a.png", "-o", "m.png", "--contours", "--pixel-origin", "corner") == 0
    (feature,) = json.loads(Path("m_contours.geojson").read_text())["features"]
    centres = np.indices(MASK.shape).reshape(2, -1)[::-1].T + 0.5
    (ring,) = feature["geometry"]["coordinates"]
    assert np.array_equal(points_in_poly(centres, ring), MASK.ravel())
    assert [*np.min(ring, 0), *np.max(ring, 0)] == pytest.approx([8, 8, 32, 24], abs=0.2)


@pytest.mark.parametrize("flags", [[], ["--pretrained"]])
def test_a_void_band_is_decided_by_the_image(flags):
    np.save("a.npy", cell())
    labels = np.where(ball((64, 64), 21), 255 - 254 * ball((64, 64), 12), 0)
    Image.fromarray(labels.astype("u1")).save("p.png")
    assert (
        rdlse("refine", "a.npy", "--prediction", "p.png", "--ignore", 255, "-o", "m.npy", *flags)
        == 0
    )
    assert iou(np.load("m.npy") > 0, ball((64, 64), 14)) > 0.95


def test_a_region_and_missing_pixels():
    roi = np.indices((64, 64))[0] > 27
    np.save("a.npy", np.where(np.indices((64, 64))[1] < 9, np.nan, cell()))
    Image.fromarray(roi).save("roi.png")
    assert rdlse("segment", "a.npy", "--roi", "roi.png", "-o", "m.npy", "--overlay") == 0
    assert iou(np.load("m.npy") > 0, ball((64, 64), 14) & roi) > 0.95
    assert rdlse("segment", "a.npy", "--roi", "roi.png", "-o", "roi.png", "--overwrite") == 2
