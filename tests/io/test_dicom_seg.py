"""DICOM-SEG, which highdicom writes for a series and reads back there."""

from pathlib import Path

import highdicom as hd
import numpy as np
import pydicom
import pytest
from pydicom.sr.codedict import codes
from scipy import ndimage

from benchmarks.support.scenes import iou
from torch_rdlse import io

from .scenes import DISK, PICTURE, refine
from .segments import ROUGH, SCAN, TRUTH
from .test_files import rdlse
from .test_scanners import SAMPLES

pytestmark = pytest.mark.usefixtures("in_tmp_path")
KINDS = [codes.SCT.Liver, codes.SCT.Spleen, codes.SCT.Neoplasm]
NAMES = ["Leber ä", "脾", "tumour"]


def write_series(folder="ct", slices=range(30)):
    Path(folder).mkdir(parents=True)
    series, frame, planes = hd.UID(), hd.UID(), []
    for index in slices:
        plane = pydicom.dcmread(SAMPLES / "CT_small.dcm")
        plane.set_pixel_data(SCAN[index], "MONOCHROME2", 16)
        plane.SeriesInstanceUID, plane.FrameOfReferenceUID = series, frame
        plane.PixelSpacing, plane.SliceThickness, plane.SpacingBetweenSlices = [0.8, 0.9], 1, 1
        plane.ImageOrientationPatient = [0, 1, 0, 0, 0, -1]
        plane.ImagePositionPatient = [7 + index, 3, 5]
        plane.save_as(f"{folder}/{(7 * index) % 31}.dcm")
        planes.append(plane)
    return planes


def write_seg(images, pixels, kind="BINARY", path="p.dcm", **options):
    descriptions = [
        hd.seg.SegmentDescription(
            k + 1, NAMES[k], codes.SCT.Organ, KINDS[k], "MANUAL", tracking_id=f"t{k}",
            tracking_uid=hd.UID(), display_color=hd.color.CIELabColor.from_rgb(200, 40 * k, 10),
        )
        for k in range(pixels.shape[-1])
    ]  # fmt: skip
    ids = hd.UID(), 1, hd.UID(), 1, "maker", "model", "1", "1"
    seg = hd.seg.Segmentation(images, pixels, kind, descriptions, *ids, **options)
    seg.SpecificCharacterSet = "ISO_IR 192"
    seg.save_as(path)
    return hd.seg.segread(path)


def on(images, path):
    uids = [x.SOPInstanceUID for x in images]
    found = hd.seg.segread(path).get_pixels_by_source_instance(
        uids, assert_missing_frames_are_empty=True
    )
    return np.moveaxis(found, -1, 0)


@pytest.mark.parametrize("kind", ["BINARY", "FRACTIONAL", "LABELMAP"])
def test_a_result_has_its_segments_and_reads_back_on_its_series(kind):
    images, count = write_series(), 2 if kind == "LABELMAP" else 3
    pixels = np.stack(ROUGH[:count], -1)
    if kind == "FRACTIONAL":
        pixels = ndimage.gaussian_filter(pixels.astype("f4"), (0.7, 0.7, 0.7, 0)).clip(0, 1)
    given = write_seg(images, pixels, kind)
    assert refine("ct", "p.dcm", "m.dcm") == 0
    seg, found = hd.seg.segread("m.dcm"), on(images, "m.dcm")
    assert seg.SegmentationType == kind and seg.SegmentSequence == given.SegmentSequence
    assert seg.ReferencedSeriesSequence[0].SeriesInstanceUID == images[0].SeriesInstanceUID
    assert seg.SOPInstanceUID != given.SOPInstanceUID and (found % 1).any() == (
        kind == "FRACTIONAL"
    )
    assert min(iou(x > 0.5, y) for x, y in zip(found, TRUTH[:count], strict=True)) > 0.85


def test_with_no_images_it_still_refers_to_their_series():
    images = write_series()
    given = write_seg(images, np.stack(ROUGH, -1))
    assert rdlse("smooth", "p.dcm", "--block", 1, "-o", "m.dcm") == 0
    seg = hd.seg.segread("m.dcm")
    assert seg.ReferencedSeriesSequence == given.ReferencedSeriesSequence
    assert np.allclose(seg.get_volume().affine, given.get_volume().affine)
    assert (seg.get_volume().array == given.get_volume().array).mean() > 0.999


def test_frames_far_apart_keep_their_own_thickness():
    images, pixels = write_series(), np.stack(ROUGH[:1], -1)
    pixels[np.arange(len(pixels)) % 6 != 0] = False
    seg = write_seg(images, pixels)
    del seg.SharedFunctionalGroupsSequence[0].PixelMeasuresSequence[0].SpacingBetweenSlices
    seg.save_as("p.dcm")
    found = io.read("p.dcm", labels=True, like=io.read("ct"))
    assert (
        np.array_equal(found.pixels[0, ::-1], pixels[..., 0]) and found.labels[1].name == NAMES[0]
    )
    assert found.labels[1].colour == pytest.approx((200, 0, 10), abs=1)


def test_a_series_may_lack_slices_beside_its_segmentation(capsys):
    slices = [0, *range(4, 30)]
    images = write_series(slices=slices)
    write_seg(images, np.stack(ROUGH, -1)[slices], path="ct/seg.dcm")
    assert refine("ct", "ct/seg.dcm", "m.dcm") == 0 and "lacks 3 of" in capsys.readouterr().err
    assert iou(on(images, "m.dcm")[0] > 0, TRUTH[0][slices]) > 0.9
    assert rdlse("segment", "ct", "-o", "m.nii") == 1


def test_any_labels_become_segments_of_a_series_and_of_nothing_else(capsys):
    images = write_series()
    np.save("p.npy", (5 * ROUGH[0] + 9 * ROUGH[1])[::-1])
    assert refine("ct", "p.npy", "m.dcm") == 0 and "labels' values" in capsys.readouterr().err
    assert [x.SegmentLabel for x in pydicom.dcmread("m.dcm").SegmentSequence] == [
        "Label 5",
        "Label 9",
    ]
    assert iou(on(images, "m.dcm")[1] > 0, TRUTH[1]) > 0.9
    assert rdlse("segment", "ct", "-o", "s.dcm") == 0 and on(images, "s.dcm").any()
    assert (
        rdlse("smooth", "p.npy", "-o", "n.dcm") == 1
        and "give the series" in capsys.readouterr().err
    )


def test_segmentations_are_paired_by_their_series_and_refused_for_another(capsys):
    Path("segs").mkdir()
    series = {x: write_series(x) for x in "ab"}
    for k, name in enumerate(series):
        write_seg(series[name], ROUGH[k][..., None], path=f"segs/{k}.dcm")
    assert rdlse("refine", "a", "b", "--prediction", "segs", "-o", "out", "--format", "dcm") == 0
    assert iou(on(series["b"], "out/b_mask.dcm")[0] > 0, TRUTH[1]) > 0.9
    assert refine("a", "segs/1.dcm", "m.nii") == 1 and "another series" in capsys.readouterr().err
    assert refine("a", "segs/1.dcm", "m.nii", "--match", "position") == 0
    Path("cut.dcm").write_bytes(Path("segs/0.dcm").read_bytes()[:-900])
    assert refine("a", "cut.dcm", "m.nii") == 1 and "cut.dcm" in capsys.readouterr().err


def write_slide():
    slide = pydicom.dcmread(SAMPLES / "CT_small.dcm")
    tiles = PICTURE.reshape(3, 32, 3, 32).swapaxes(1, 2).reshape(9, 32, 32)
    slide.set_pixel_data(tiles, "MONOCHROME2", 8)
    for key in (
        "ImagePositionPatient",
        "ImageOrientationPatient",
        "PixelSpacing",
        "RescaleIntercept",
    ):
        del slide[key]
    measures, origin, path = (pydicom.Dataset() for _ in range(3))
    measures.PixelMeasuresSequence = hd.PixelMeasuresSequence((0.002, 0.002), 0.01)
    origin.XOffsetInSlideCoordinateSystem, origin.YOffsetInSlideCoordinateSystem = 20, 30
    path.OpticalPathIdentifier = "1"
    slide.update(
        {"SOPClassUID": pydicom.uid.VLWholeSlideMicroscopyImageStorage, "Modality": "SM",
         "DimensionOrganizationType": "TILED_FULL", "SharedFunctionalGroupsSequence": [measures],
         "TotalPixelMatrixRows": 96, "TotalPixelMatrixColumns": 96, "ContainerIdentifier": "1",
         "TotalPixelMatrixOriginSequence": [origin], "ImageOrientationSlide": [0, -1, 0, -1, 0, 0],
         "TotalPixelMatrixFocalPlanes": 1, "NumberOfOpticalPaths": 1, "OpticalPathSequence": [path]}
    )  # fmt: skip
    slide.save_as("slide.dcm")
    return slide


def test_a_slides_tiles_are_one_image():
    slide = write_slide()
    write_seg([slide], np.roll(DISK, 2, 1)[None, ..., None], tile_pixel_array=True)
    assert np.array_equal(io.read("slide.dcm").pixels[0], PICTURE)
    assert refine("slide.dcm", "p.dcm", "m.dcm") == 0
    assert iou(hd.seg.segread("m.dcm").get_total_pixel_matrix()[..., 0] > 0, DISK) > 0.95
