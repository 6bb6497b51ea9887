"""A result carries its image's geometry. It is read back with another library."""

import csv
import json
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
import tifffile
from PIL import Image, ImageOps

from benchmarks.support.scenes import iou
from torch_rdlse import io

from .scenes import BALL, DISK, PICTURE, ROUGH, SCAN, loaded, png, refine
from .test_files import rdlse
from .test_scanners import SAMPLES

pytestmark = pytest.mark.usefixtures("in_tmp_path")
GEO_TAGS = 33550, 33922, 34264, 34735, 34737


def geotiff(name, array, *, corner=(500000, 4100000), code=32633, point=False, turned=False):
    keys = [1, 1, 0, 4, 1024, 0, 1, 1, 1025, 0, 1, 1 + point, 1026, 34737, 4, 0, 3072, 0, 1, code]
    tags = [(34735, "H", len(keys), keys), (34737, "s", 0, "UTM|")]
    if turned:
        matrix = [8, 6, 0, corner[0], 6, -8, 0, corner[1], *[0] * 7, 1]
        tags += [(34264, "d", 16, matrix)]
    else:
        tags += [(33550, "d", 3, (10, 10, 0)), (33922, "d", 6, (0, 0, 0, *corner, 0))]
    tifffile.imwrite(name, array, extratags=tags)


def geo_tags(name):
    with Image.open(name) as image:
        return {code: image.tag_v2[code] for code in GEO_TAGS if code in image.tag_v2}


def summary():
    (row,) = csv.DictReader(Path("s.csv").read_text("utf-8-sig").splitlines())
    return float(row["size"]) / int(row["pixels"]), row.get("unit")


def outline_centre(name):
    collection = json.loads(Path(name).read_text())
    (ring,) = collection["features"][0]["geometry"]["coordinates"]
    x, y = (ring - np.mean(ring, 0)).T
    assert x[:-1] @ y[1:] > x[1:] @ y[:-1] and "32633" in collection["crs"]["properties"]["name"]
    return (np.min(ring, 0) + np.max(ring, 0)) / 2


@pytest.mark.parametrize("point", [False, True])
@pytest.mark.parametrize("turned", [False, True])
def test_a_geotiff_stays_on_the_map(point, turned):
    geotiff("a.tif", PICTURE, point=point, turned=turned)
    flags = "--contours", "--coordinates", "physical"
    assert rdlse("segment", "a.tif", "-o", "m.tif", "--phi", "--csv", "s.csv", *flags) == 0
    assert geo_tags("m.tif") == geo_tags("m_phi.tif") == geo_tags("a.tif") and summary()[0] == 100
    steps = np.array([[8, 6], [6, -8]] if turned else [[10, 0], [0, -10]])
    centre = steps @ (np.array([56, 40]) + 0.5 * (not point)) + (500000, 4100000)
    assert outline_centre("m_contours.geojson") == pytest.approx(centre, abs=2)
    assert rdlse("smooth", "m.tif", "-o", "fine.tif", "--scale", 3, *flags) == 0
    assert rdlse("smooth", "fine.tif", "-o", "same.tif", *flags) == 0
    for name in ("fine", "same"):
        assert outline_centre(f"{name}_contours.geojson") == pytest.approx(centre, abs=2)


def test_a_tile_is_placed_on_the_map_and_another_system_refused(capsys):
    geotiff("a.tif", PICTURE)
    for code, status in ((32633, 0), (32634, 1)):
        geotiff("p.tif", ROUGH[10:, 30:].astype("u1"), corner=(500300, 4099900), code=code)
        assert refine("a.tif", "p.tif", "m.tif") == status
    assert iou(loaded("m.tif") > 0, DISK) > 0.95 and "EPSG:32634" in capsys.readouterr().err


def test_contours_in_physical_space_need_a_geometry(capsys):
    flags = "--contours", "--coordinates", "physical"
    assert rdlse("segment", png("a.png", PICTURE), "-o", "m.png", *flags) == 1
    assert "no geometry" in capsys.readouterr().err


@pytest.mark.parametrize(("resolution", "unit"), [((300, 300), 2), ((200, 100), 2), ((40, 40), 3)])
def test_a_plain_tiff_keeps_its_resolution_and_orientation(resolution, unit):
    tags = [(274, "H", 1, 6)]
    tifffile.imwrite(
        "a.tif", PICTURE[:80], resolution=resolution, resolutionunit=unit, extratags=tags
    )
    assert rdlse("segment", "a.tif", "-o", "m.tif") == rdlse("segment", "a.tif", "-o", "m.png") == 0
    with Image.open("m.tif") as image:
        assert [image.tag_v2[code] for code in (282, 283, 296, 274)] == [*resolution, unit, 6]
    seen = np.rot90(DISK[:80], -1)
    for name in ("m.tif", "m.png"):
        assert iou(np.asarray(ImageOps.exif_transpose(Image.open(name))) > 0, seen) > 0.95
        assert Image.open(name).info["dpi"] == pytest.approx(Image.open("a.tif").info["dpi"], 1e-3)
        assert refine("a.tif", name, "n.tif") == 0
        assert iou(tifffile.imread("n.tif") > 0, DISK[:80]) > 0.95


def test_a_16_bit_colour_png_is_turned_as_its_exif_says():
    import imagecodecs

    exif = Image.Exif()
    exif[274] = 6
    small = Path(png("exif.png", PICTURE, exif=exif)).read_bytes()
    start = small.index(b"eXIf") - 4
    chunk = small[start : start + 12 + int.from_bytes(small[start : start + 4])]
    deep = imagecodecs.png_encode(np.dstack([PICTURE[:80] * np.uint16(k) for k in (250, 9, 100)]))
    Path("a.png").write_bytes(deep[:33] + chunk + deep[33:])
    assert rdlse("segment", "a.png", "-o", "m.png") == 0
    assert iou(loaded("m.png") > 0, np.rot90(DISK[:80], -1)) > 0.95


def test_a_band_called_alpha_counts_where_the_channels_are_named():
    bands = np.dstack([*np.random.default_rng(0).integers(90, 99, (3, 96, 96), "u1"), PICTURE])
    tifffile.imwrite("a.tif", bands, photometric="rgb", extrasamples=["unassalpha"])
    assert rdlse("segment", "a.tif", "-o", "m.png", "--channel-axis", -1) == 0
    assert iou(loaded("m.png") > 0, DISK) > 0.95 and len(io.read("a.tif").pixels) == 3


def test_channels_with_samples_are_all_channels():
    stack = np.random.default_rng(0).integers(255, size=(2, 20, 30, 3), dtype="u1")
    tifffile.imwrite("a.ome.tif", stack, photometric="rgb", metadata={"axes": "CYXS"})
    assert np.array_equal(io.read("a.ome.tif").pixels, np.moveaxis(stack, 3, 1).reshape(6, 20, 30))


@pytest.mark.parametrize(("units", "depth"), [('"um" "um" "um"', 2), ('"microns" "µm" "nm"', 2000)])
def test_nrrd_keeps_its_units(units, depth):
    header = f"""NRRD0004
type: uchar
dimension: 3
space: left-posterior-superior
sizes: 36 32 28
space directions: (0.5,0,0) (0,0.5,0) (0,0,{depth})
space units: {units}
space origin: (1,2,{3 * depth})
encoding: raw

"""
    Path("a.nrrd").write_bytes(header.encode() + SCAN.tobytes())
    assert rdlse("segment", "a.nrrd", "-o", "m.nrrd", "--csv", "s.csv") == 0
    assert (
        summary() == (0.5, "um^3") and b'space units: "um" "um" "um"' in Path("m.nrrd").read_bytes()
    )
    found = sitk.ReadImage("m.nrrd")
    assert found.GetSpacing() + found.GetOrigin() == pytest.approx((0.5, 0.5, 2, 1, 2, 6))
    assert iou(sitk.GetArrayFromImage(found) > 0, BALL) > 0.95
    assert rdlse("segment", "a.nrrd", "-o", "m.nii") == 0
    assert sitk.ReadImage("m.nii").GetSpacing() == pytest.approx((5e-4, 5e-4, 2e-3))


def test_no_unit_is_made_up():
    sitk.WriteImage(sitk.GetImageFromArray(SCAN), "a.nrrd")
    assert rdlse("segment", "a.nrrd", "-o", "m.nii") == 0
    assert nibabel.load("m.nii").header.get_xyzt_units()[0] == "unknown"


@pytest.mark.parametrize(
    ("deltas", "expected"), [([0.03], (0.06, "mm^2")), ([0.03, 0.05], (1, None))]
)
def test_an_ultrasound_is_calibrated_by_its_regions(deltas, expected):
    dataset = pydicom.dcmread(SAMPLES / "CT_small.dcm")
    dataset.set_pixel_data(PICTURE, "MONOCHROME2", 8)
    del dataset.PixelSpacing, dataset.ImagePositionPatient
    dataset.SequenceOfUltrasoundRegions = [pydicom.Dataset() for _ in range(len(deltas) + 1)]
    for region, delta in zip(dataset.SequenceOfUltrasoundRegions, [9, *deltas], strict=True):
        region.PhysicalUnitsXDirection, region.PhysicalUnitsYDirection = 4 if delta == 9 else 3, 3
        region.PhysicalDeltaX, region.PhysicalDeltaY = delta, 0.02
    dataset.save_as("a.dcm")
    assert rdlse("segment", "a.dcm", "-o", "m.nii", "--csv", "s.csv") == 0
    assert summary() == (pytest.approx(expected[0]), expected[1])
