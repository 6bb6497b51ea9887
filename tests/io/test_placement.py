"""A second file meets its image in physical space."""

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageOps

from benchmarks.support.scenes import iou
from torch_rdlse import io

from .scenes import (
    AFFINE,
    BALL,
    DISK,
    PICTURE,
    ROUGH,
    ROUGH_BALL,
    SCAN,
    loaded,
    nifti,
    photographed,
    png,
    refine,
    round_thing,
)
from .test_files import rdlse

pytestmark = pytest.mark.usefixtures("in_tmp_path")
LABELS = (ROUGH_BALL + 2 * round_thing(BALL.shape, (20, 8, 9), 4)).astype("u1")
TURNS = st.tuples(st.permutations(range(3)), st.tuples(*[st.sampled_from((1, -1))] * 3))
MARGINS = st.tuples(*[st.tuples(st.integers(0, 3), st.integers(0, 3))] * 3)
VALUES = st.lists(st.integers(-(2**63), 2**63 - 1), min_size=3, max_size=3, unique=True)


def rearranged(image, turn, margins):
    """By nibabel, which keeps the header right."""
    box = [slice(a, size - b) for (a, b), size in zip(margins, image.shape, strict=False)]
    return image.slicer[tuple(box)].as_reoriented(np.column_stack(turn))


@given(TURNS, MARGINS, VALUES, st.sampled_from([AFFINE, np.eye(4)]))
def test_no_flip_transposition_crop_or_relabelling_changes_the_result(
    turn, margins, values, affine
):
    nifti(photographed(np.roll(LABELS, -2, 1)), affine).to_filename("a.nii")
    nifti(LABELS, affine).to_filename("plain.nii")
    names = np.array(values)
    rearranged(nifti(names[LABELS], affine), turn, margins).to_filename("other.nii")
    assert refine("a.nii", "plain.nii", "m.nii") == refine("a.nii", "other.nii", "n.nii") == 0
    assert np.array_equal(loaded("n.nii"), names[loaded("m.nii")])
    assert iou(loaded("m.nii") == 1, BALL) > 0.9
    found = io.read("other.nii", labels=True, like=io.read("a.nii"))
    assert np.array_equal(found.pixels[0].T, names[LABELS])


@given(TURNS, MARGINS, st.sampled_from(["nrrd", "mha"]))
def test_coarse_probabilities_in_any_orientation_and_format(turn, margins, kind):
    chances = ROUGH_BALL.reshape(14, 2, 16, 2, 18, 2).mean((1, 3, 5)).astype("f4")
    halving = np.diag([2.0, 2, 2, 1])
    halving[:3, 3] = 0.5
    coarse = nifti(chances, AFFINE @ halving)
    nifti(SCAN).to_filename("a.nii"), np.save("bare.npy", chances.T)
    rearranged(coarse, turn, np.minimum(margins, 1)).to_filename("p.nii")
    sitk.WriteImage(sitk.ReadImage("p.nii"), f"p.{kind}")
    assert refine("a.nii", "bare.npy", "m.nii") == refine("a.nii", f"p.{kind}", "n.nii") == 0
    assert np.array_equal(loaded("m.nii"), loaded("n.nii")) and iou(loaded("m.nii") > 0, BALL) > 0.9


@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_any_grid_is_sampled_as_itk_does(seed, labels, oblique):
    from scipy.spatial.transform import Rotation

    random = np.random.default_rng(seed)
    values = random.integers(0, 9, (7, 8, 9)).astype("u1" if labels else "f4")
    values = np.pad(values, 1)
    second, image = sitk.GetImageFromArray(values), sitk.GetImageFromArray(np.zeros((9, 12, 10)))
    second.SetSpacing(random.uniform(0.6, 2.5, 3)), second.SetOrigin(random.uniform(1, 3, 3))
    if oblique:
        second.SetDirection(Rotation.from_rotvec(random.normal(0, 0.3, 3)).as_matrix().ravel())
    sitk.WriteImage(second, "b.nrrd"), sitk.WriteImage(image, "a.nrrd")
    way = sitk.sitkNearestNeighbor if labels else sitk.sitkLinear
    expected = sitk.GetArrayFromImage(sitk.Resample(second, image, sitk.Transform(), way))
    found = io.read("b.nrrd", labels=labels, like=io.read("a.nrrd")).pixels[0]
    assert (np.abs(found - expected.astype(float)) > 0.03).mean() < 0.01 and expected.any()


@pytest.mark.parametrize("flag", ["--init", "--roi", "--scribbles", "--edge", "--speed"])
def test_every_second_input_of_segment_is_placed(flag):
    strokes = np.zeros(BALL.shape, "u1")
    strokes[12, 15:21, 20], strokes[3:25, 4, 4] = 1, 2
    values = {"--init": ROUGH_BALL, "--roi": np.indices(BALL.shape)[0] < 14, "--scribbles": strokes}
    values |= {"--edge": 1 - (BALL ^ ROUGH_BALL) * 0.9, "--speed": 2.0 * ROUGH_BALL - 1}
    second = nifti(values[flag].astype("f4" if flag in ("--edge", "--speed") else "u1"))
    nifti(SCAN).to_filename("a.nii"), second.to_filename("p.nii")
    second.as_reoriented([[2, -1], [0, 1], [1, -1]]).to_filename("q.nii")
    more = ["--seed", "20,18,12", "--max-steps", 30] if flag in ("--edge", "--speed") else []
    for name in "pq":
        assert rdlse("segment", "a.nii", flag, f"{name}.nii", "-o", f"{name}_m.nii", *more) == 0
    assert np.array_equal(loaded("p_m.nii"), loaded("q_m.nii")) and loaded("q_m.nii").any()


def test_files_that_do_not_overlap_are_refused_with_both_places(capsys):
    far = np.eye(4)
    far[2, 3] = 500
    nifti(SCAN, np.eye(4)).to_filename("a.nii")
    nifti(ROUGH_BALL.astype("u1"), far).to_filename("p.nii")
    assert refine("a.nii", "p.nii", "m.nii") == 1
    message = capsys.readouterr().err
    assert "z 499.5 to 535.5" in message and "z -0.5 to 35.5" in message and "--match" in message
    assert refine("a.nii", "p.nii", "m.nii", "--match", "extent") == 0
    assert iou(loaded("m.nii") > 0, BALL) > 0.9


@pytest.mark.parametrize("affine", [AFFINE, np.diag([2.0, 2, 3, 1]), np.eye(4) + np.eye(4, k=3)])
@pytest.mark.parametrize("tool", ["nibabel", "no affine", "itk"])
@pytest.mark.parametrize("stride", [1, 2])
@pytest.mark.filterwarnings("ignore:Its header puts it at zero")
def test_a_tools_default_header_is_no_geometry(affine, tool, stride):
    nifti(SCAN, affine).to_filename("a.nii")
    small = ROUGH_BALL[::stride, ::stride, ::stride].astype("u1")
    if tool == "itk":
        sitk.WriteImage(sitk.GetImageFromArray(small.T), "p.nii")
    else:
        nifti(small, np.eye(4) if tool == "nibabel" else None).to_filename("p.nii")
    found = io.read("p.nii", labels=True, like=io.read("a.nii")).pixels[0].T
    assert np.array_equal(found, np.kron(small, np.ones((stride,) * 3)))


def test_the_command_says_when_it_doubts_a_header(capsys):
    nifti(SCAN).to_filename("a.nii"), nifti(ROUGH_BALL.astype("u1"), np.eye(4)).to_filename("p.nii")
    assert refine("a.nii", "p.nii", "m.nii") == 0
    assert "warning: p.nii: Its header puts it at zero" in capsys.readouterr().err


def test_coarse_logits_under_the_images_own_header_are_stretched_with_a_warning():
    nifti(SCAN).to_filename("a.nii"), nifti(ROUGH_BALL[::2, ::2, ::2] - 0.5).to_filename("p.nii")
    with pytest.warns(UserWarning, match="header of its image"):
        assert iou(io.read("p.nii", like=io.read("a.nii")).pixels[0].T > 0, ROUGH_BALL) > 0.8
    corner = io.read("p.nii", like=io.read("a.nii"), match="position").pixels[0].T
    assert np.array_equal(corner[:14, :16, :18], loaded("p.nii")) and corner[14:].max() < 0


@pytest.mark.parametrize("unit", ["micron", "mm", "unknown", "converted by ITK"])
def test_units_are_converted_or_else_found(unit):
    image = nifti(SCAN)
    image.header.set_xyzt_units("micron")
    scaled = np.diag([1e-3, 1e-3, 1e-3, 1]) @ AFFINE if unit == "mm" else AFFINE
    second = nifti(LABELS, scaled).slicer[:, LABELS.shape[1] - 1 :: -1, 2:]
    second.header.set_xyzt_units(unit if " " not in unit else "micron")
    image.to_filename("a.nii"), second.to_filename(name := "p.nii")
    if " " in unit:
        sitk.WriteImage(sitk.ReadImage(name), name := "p.nrrd")
    assert np.array_equal(io.read(name, labels=True, like=io.read("a.nii")).pixels[0].T, LABELS)


def test_a_slice_of_strokes_on_a_volume_and_a_volume_on_a_slice():
    nifti(SCAN).to_filename("a.nii"), nifti(LABELS).to_filename("p.nii")
    nifti(LABELS).slicer[:, :, 20:21].to_filename("slice.nii")
    found = io.read("slice.nii", labels=True, like=io.read("a.nii")).pixels[0].T
    assert np.array_equal(found, LABELS * (np.arange(36) == 20))
    found = io.read("p.nii", labels=True, like=io.read("slice.nii")).pixels[0].T
    assert np.array_equal(found, LABELS[..., 20])


def test_no_click_on_a_finer_grid_is_lost():
    clicks = np.zeros((288, 288), "u1")
    clicks[120, 168], clicks[3, 5] = 1, 2
    image = io.read(png("a.png", PICTURE))
    found = io.read(png("c.png", clicks), labels=True, like=image, unmarked=0).pixels[0]
    assert np.argwhere(found).tolist() == [[1, 1], [40, 56]] and found[1, 1] == 2


@pytest.mark.parametrize("spacing", ["2.4,2,2", "1,1,1"])
def test_under_spacing_a_result_and_another_tools_file_both_fit(spacing):
    nifti(SCAN).to_filename("a.nii")
    nifti(ROUGH_BALL.astype("u1")).slicer[len(ROUGH_BALL) - 1 :: -1, 3:].to_filename("p.nii")
    assert refine("a.nii", "p.nii", "m.nii", "--spacing", spacing) == 0
    assert refine("a.nii", "m.nii", "n.nii", "--spacing", spacing) == 0
    assert iou(loaded("m.nii") > 0, BALL) > 0.9 < iou(loaded("n.nii") > 0, BALL)


def imagej(name, array, size, **origins):
    metadata = {"unit": "um", **origins}
    tifffile.imwrite(name, array, imagej=True, resolution=(1 / size,) * 2, metadata=metadata)


def test_imagejs_origin_and_omes_position_place_a_crop():
    imagej("a.tif", PICTURE, 0.5)
    crop = ROUGH[10:70, 30:].astype("u1")
    imagej("p.tif", crop, 0.5, xorigin=-30, yorigin=-10)
    place = {
        "PhysicalSizeX": 0.5,
        "PhysicalSizeY": 0.5,
        "Plane": {"PositionX": [15], "PositionY": [5]},
    }
    tifffile.imwrite("p.ome.tif", crop, metadata=place)
    for name in ("p.tif", "p.ome.tif"):
        assert np.array_equal(io.read(name, labels=True, like=io.read("a.tif")).pixels[0], ROUGH)
    assert rdlse("segment", "p.ome.tif", "-o", "m.tif") == 0
    with tifffile.TiffFile("m.tif") as file:
        assert [file.imagej_metadata[f"{x}origin"] for x in "xy"] == [-30, -10]


def test_a_resolution_alone_is_no_place():
    tifffile.imwrite("a.tif", PICTURE, resolution=(118, 118), resolutionunit="centimeter")
    tifffile.imwrite("p.tif", ROUGH, resolution=(28, 28), resolutionunit="centimeter")
    assert np.array_equal(io.read("p.tif", labels=True, like=io.read("a.tif")).pixels[0], ROUGH)


@pytest.mark.parametrize("own", range(1, 9))
@pytest.mark.parametrize("other", [1, 3, 6, 7])
def test_tags_for_orientation_are_reconciled(own, other):
    def stored(array, orientation):
        exif = Image.Exif()
        exif[274] = {6: 8, 8: 6}.get(orientation, orientation)
        return np.asarray(ImageOps.exif_transpose(Image.open(png("t.png", array, exif=exif))))

    mask = ROUGH[:70].astype("u1")
    tifffile.imwrite("a.tif", stored(PICTURE[:70], other), extratags=[(274, "H", 1, other)])
    tifffile.imwrite("p.tif", stored(mask, own), extratags=[(274, "H", 1, own)])
    found = io.read("p.tif", labels=True, like=io.read("a.tif"))
    for name in ("m.tif", "m.png"):
        io.write_mask(name, found.pixels[0], like=found)
        assert np.array_equal(ImageOps.exif_transpose(Image.open(name)), mask)


def test_with_no_geometry_extents_are_matched_or_the_shapes_named(capsys):
    png("a.png", PICTURE[:80]), png("half.png", ROUGH[:80:2, ::2]), png("turned.png", ROUGH[:80].T)
    assert rdlse("segment", "a.png", "--init", "half.png", "-o", "m.png") == 0
    assert refine("a.png", png("large.png", ROUGH[:80].repeat(2, 0).repeat(2, 1)), "n.png") == 0
    assert iou(loaded("m.png") > 0, DISK[:80]) > 0.95 < iou(loaded("n.png") > 0, DISK[:80])
    assert refine("a.png", "turned.png", "o.png") == 1
    assert "reverse order" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [({"like": PICTURE}, TypeError, "Picture"), ({"match": "extent"}, ValueError, "as like"),
     ({"like": io.Picture(PICTURE[None]), "match": "size"}, ValueError, "position")],
)  # fmt: skip
def test_wrong_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        io.read(png("a.png", PICTURE), **options)


def test_the_affine_is_nibabels_in_lps_and_array_order():
    nifti(SCAN).to_filename("a.nii")
    geometry = io.read("a.nii").geometry
    expected = np.diag([-1, -1, 1, 1]) @ nibabel.load("a.nii").affine[:, [2, 1, 0, 3]]
    assert geometry.affine == pytest.approx(expected, abs=1e-5) and geometry.system == "LPS"
    assert io.read(png("a.png", PICTURE)).geometry is None
