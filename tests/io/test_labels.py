"""Labels are identities: a result has the values or the colours that were given."""

import csv
import json
import tracemalloc
import warnings
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import SimpleITK as sitk
import skimage.data
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage

from benchmarks.support.scenes import iou
from torch_rdlse import io

from .scenes import (
    BALL,
    DISK,
    PICTURE,
    ROUGH,
    ROUGH_BALL,
    ROUGH_THREE,
    SCAN,
    THREE,
    loaded,
    nifti,
    photographed,
    png,
    refine,
    round_thing,
)
from .test_files import rdlse

pytestmark = pytest.mark.usefixtures("in_tmp_path")
GREYS = np.array([0, 128, 255], "u1")
ON_BLACK = np.array([(0, 0, 0), (255, 0, 0), (20, 200, 40)], "u1")
ON_WHITE = np.array([(255, 255, 255), (0, 0, 0), (0, 0, 255)], "u1")
ON_GLASS = np.array([(0, 0, 0, 0), (0, 0, 0, 255), (0, 90, 255, 255)], "u1")
HILL = 4000 * ndimage.gaussian_filter(1.0 * round_thing((96, 96), (76, 20), 1), 3)
STROKES = np.zeros((96, 96), int)
STROKES[38:43, 45:68], STROKES[84:89, 10:86], STROKES[8:80, 8:13] = 1, 2, 2


def agreement(found, expected):
    return (found == expected).reshape(96 * 96, -1).all(1).mean()


def distinct(pixels):
    return np.unique(pixels.reshape(96 * 96, -1), axis=0).tolist()


@pytest.mark.parametrize(
    "tones", [GREYS, ON_BLACK, ON_WHITE, ON_GLASS, np.array([9, 3, 200], "u1")]
)
@pytest.mark.parametrize("kind", ["png", "tif"])
def test_values_and_colours_come_back(tones, kind):
    png("a.png", photographed(THREE))
    assert refine("a.png", png(f"p.{kind}", tones[ROUGH_THREE]), f"m.{kind}", "--overlay") == 0
    found = loaded(f"m.{kind}")
    assert distinct(found) == distinct(tones[THREE]) and agreement(found, tones[THREE]) > 0.99


@pytest.mark.parametrize("kind", ["png", "tif", "bmp"])
def test_a_palette_comes_back(kind):
    picture = Image.fromarray(np.array([0, 15, 7], "u1")[ROUGH_THREE])
    picture.putpalette(np.random.default_rng(0).integers(256, size=768, dtype="u1").tobytes())
    picture.save(f"p.{kind}")
    assert refine(png("a.png", photographed(THREE)), f"p.{kind}", f"m.{kind}") == 0
    assert Image.open(f"m.{kind}").getpalette() == picture.getpalette()
    assert agreement(loaded(f"m.{kind}"), np.array([0, 15, 7])[THREE]) > 0.99


def test_colours_of_16_bits_come_back():
    tones = ON_BLACK * np.uint16(256) + np.uint16(3) * (ON_BLACK > 0)
    Path("p.png").write_bytes(imagecodecs.png_encode(tones[ROUGH_THREE]))
    png("a.png", photographed(THREE))
    for name in ("m.png", "m.tif"):
        assert refine("a.png", "p.png", name) == 0
        assert agreement(imagecodecs.imread(name), tones[THREE]) > 0.99


@given(
    st.sampled_from(["i1", "u2", "i4", "u4", "i8", "u8"]).flatmap(
        lambda x: st.lists(
            st.integers(np.iinfo(x).min, np.iinfo(x).max), min_size=3, max_size=3, unique=True
        ).map(lambda values: np.array(values, x))
    ),
    st.sampled_from(["npy", "tif", "nrrd"]),
    st.sampled_from(["refine", "smooth"]),
)
def test_any_whole_numbers_come_back(values, kind, command):
    np.save("p.npy", values[ROUGH_THREE])
    if command == "smooth":
        assert rdlse("smooth", "p.npy", "-o", f"m.{kind}", "--overwrite") == 0
    else:
        assert refine(png("a.png", photographed(THREE)), "p.npy", f"m.{kind}") == 0
    readers = {"npy": np.load, "tif": tifffile.imread}
    found = readers.get(kind, lambda x: sitk.GetArrayFromImage(sitk.ReadImage(x)))(f"m.{kind}")
    assert set(found.ravel().tolist()) == set(values.tolist())
    assert agreement(found, values[THREE if command == "refine" else ROUGH_THREE]) > 0.98


@pytest.mark.parametrize("flags", [["--instances"], ["--pretrained"]])
def test_objects_keep_their_labels_in_every_output(flags):
    values = np.array([0, 2**63 + 5, 2**63 + 6], "u8")
    np.save("p.npy", values[ROUGH_THREE])
    flags = *flags, "--contours", "--csv", "s.csv", "--gif"
    assert refine(png("a.png", photographed(THREE)), "p.npy", "m.npy", *flags) == 0
    assert agreement(np.load("m.npy"), values[THREE]) > 0.98
    features = json.loads(Path("m_contours.geojson").read_text())["features"]
    assert {x["properties"]["label"] for x in features} == set(values[1:].tolist())
    rows = list(csv.DictReader(Path("s.csv").read_text("utf-8-sig").splitlines()))
    assert [int(x["label"]) for x in rows if "label" in x] in ([], values[1:].tolist())
    assert sum(int(x["pixels"]) for x in rows) == np.count_nonzero(np.load("m.npy"))


def test_memory_follows_the_labels_present():
    png("a.png", photographed(THREE)), png("p.png", GREYS[ROUGH_THREE])
    assert refine("a.png", "p.png", "m.png", "--kind", "mask") == 0
    tracemalloc.start()
    refine("a.png", "p.png", "m.png", "--kind", "mask")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 256 * THREE.size  # a quarter of a float plane for each value


CUT_OUTS = {
    "picture": np.dstack([PICTURE] * 3 + [255 * ROUGH]),
    "premultiplied": np.dstack([PICTURE * ROUGH] * 3 + [255 * ROUGH]),
    "matte": np.dstack([PICTURE] * 3 + [ndimage.gaussian_filter(255.0 * ROUGH, 2)]),
    "drawing": np.dstack([60 + 120 * DISK, 255 * ROUGH]),
    "white": np.dstack([255 + 0 * ROUGH] * 3 + [255 * ROUGH]),
}


@pytest.mark.parametrize("name", CUT_OUTS)
@pytest.mark.parametrize("kind", ["png", "tif"])
def test_a_cut_outs_alpha_is_the_mask(name, kind):
    assert (
        refine(png("a.png", PICTURE), png(f"p.{kind}", CUT_OUTS[name].astype("u1")), "m.png") == 0
    )
    assert iou(loaded("m.png") == 255, DISK) > 0.95


def test_one_bit_is_read_as_it_was_written():
    tifffile.imwrite("p.tif", ROUGH)
    assert refine(png("a.png", PICTURE), "p.tif", "m.png") == 0
    assert iou(loaded("m.png") == 255, DISK) > 0.95


@pytest.mark.parametrize("layout", ["nifti", "one-hot", "nrrd", "tiff", "npy"])
def test_classes_on_a_fourth_axis(layout):
    chance = ndimage.gaussian_filter(ROUGH_BALL.astype("f4"), 0 if layout == "one-hot" else 1)
    stack = np.stack([1 - chance, chance], -1).astype("u1" if layout == "one-hot" else "f4")
    mirrored = nifti(stack).slicer[len(stack) - 1 :: -1]  # nibabel 5.3 misplaces [::-1]
    nifti(SCAN).to_filename("a.nii"), mirrored.to_filename(name := "p.nii")
    if layout == "nrrd":
        sitk.WriteImage(sitk.ReadImage(name), name := "p.nrrd")
    elif layout in ("tiff", "npy"):
        {"npy": np.save, "tiff": tifffile.imwrite}[layout](name := f"p.{layout}", stack.T)
    assert refine("a.nii", name, "m.nii") == 0 and iou(loaded("m.nii") == 1, BALL) > 0.9
    image = io.read("a.nii")
    assert pytest.approx(stack) == io.read(name, like=image).pixels.T
    assert np.array_equal(io.read(name, labels=True, like=image).pixels[0].T, chance > 0.5)


@pytest.mark.parametrize("classes", [2, 3, 4, 5])
@pytest.mark.parametrize("axis", [0, -1])
def test_a_tiff_of_probabilities_beside_a_picture(classes, axis):
    planes = ndimage.gaussian_filter(np.eye(classes, dtype="f4")[ROUGH * (classes - 1)], (1, 1, 0))
    with warnings.catch_warnings(action="ignore"):  # that it takes three or four planes for colours
        tifffile.imwrite("p.tif", np.moveaxis(planes, -1, axis))
    assert refine(png("a.png", PICTURE), "p.tif", "m.png") == 0
    assert iou(loaded("m.png") > 0, DISK) > 0.95


def softened(pixels, how):
    picture = Image.fromarray(pixels)
    if how == "jpeg" or how == "resaved":
        picture.save("soft.jpg", quality=85)
        return "soft.jpg" if how == "jpeg" else png("soft.png", loaded("soft.jpg"))
    if how == "blurred":
        sigma = (0.7, 0.7, 0)[: pixels.ndim]
        return png("soft.png", ndimage.gaussian_filter(pixels * 1.0, sigma).round().astype("u1"))
    picture.rotate(1.2, Image.Resampling.BICUBIC, fillcolor=picture.getpixel((0, 0))).save(
        "soft.png"
    )
    return "soft.png"


DAMAGE = ["jpeg", "resaved", "blurred", "turned"]


@pytest.mark.parametrize("how", DAMAGE)
@pytest.mark.parametrize("tones", [GREYS, GREYS[[0, 2, 2]], ON_BLACK, ON_WHITE], ids=str)
def test_a_damaged_mask_gives_its_few_true_labels(how, tones):
    found = io.read(softened(tones[THREE], how), labels=True)
    io.write_mask("m.png", found.pixels[0], like=found)
    assert len(distinct(loaded("m.png"))) == len(distinct(tones[THREE]))
    slack = 8 * (how in ("jpeg", "resaved") and tones.ndim > 1)  # JPEG shifts even a flat colour
    assert agreement(np.abs(loaded("m.png") - tones[THREE].astype(int)) <= slack, True) > 0.985


@pytest.mark.parametrize("how", ["clean", *DAMAGE])
@pytest.mark.parametrize("tones", [GREYS, ON_BLACK, ON_WHITE, ON_GLASS], ids=str)
def test_strokes_in_any_colours(how, tones):
    if tones is ON_GLASS and how in ("jpeg", "resaved", "blurred"):
        tones = ON_BLACK[[0, 2, 1]]
    name = png("s.png", tones[STROKES]) if how == "clean" else softened(tones[STROKES], how)
    assert rdlse("segment", png("a.png", PICTURE), "--scribbles", name, "-o", "m.png") == 0
    found = loaded("m.png")
    assert len(distinct(found)) == 2
    assert iou((found == found[40, 56]).reshape(96, 96, -1).all(-1), DISK) > 0.95
    assert how != "clean" or np.array_equal(found[40, 56], tones[1])


@pytest.mark.parametrize(
    ("make", "cause"),
    [(lambda: png("p.jpg", THREE.astype("u1"), quality=90), "JPEG"),
     (lambda: png("p.png", ndimage.gaussian_filter(255.0 * DISK, 9).astype("u1")), "--kind"),
     (lambda: png("p.png", np.maximum(255 * DISK, HILL).astype("u1")), "probabilities"),
     (lambda: png("p.png", skimage.data.camera()[100:196, 200:296]), "blend")],
)  # fmt: skip
def test_labels_that_cannot_be_told_name_the_cause(make, cause, capsys):
    assert refine(png("a.png", PICTURE), make(), "m.png") == 1
    assert cause in capsys.readouterr().err and not Path("m.png").exists()


def cells(count, shape, seed):
    seeds = np.zeros(shape, "u1")
    seeds.flat[np.random.default_rng(seed).choice(seeds.size, count, False)] = 1 + np.arange(count)
    return seeds, seeds[tuple(ndimage.distance_transform_edt(seeds == 0, return_indices=True)[1])]


@given(st.integers(5, 255), st.sampled_from([(64, 64), (6, 40, 40)]), st.integers(0, 999))
def test_true_labels_are_never_taken_for_blends(count, shape, seed):
    band = np.where(ndimage.binary_dilation(DISK), 128 + 127 * DISK, 0).astype("u1")
    for labels in (*cells(count, shape, seed), band):
        tifffile.imwrite("p.tif", labels)
        assert np.array_equal(io.read("p.tif", labels=True).pixels[0], labels)


@pytest.mark.parametrize(
    ("size", "way"), [((480, 640), "NEAREST"), ((500, 655), "NEAREST"), ((480, 640), "BILINEAR")]
)
def test_an_enlarged_mask_is_as_good_as_the_small_one(size, way):
    truth = round_thing(size, (230, 330), 170)
    small = np.asarray(
        Image.fromarray(truth * np.uint8(255)).resize((32, 24), Image.Resampling.BOX)
    )
    small = (small > 127) * np.uint8(255)
    large = np.asarray(Image.fromarray(small).resize(size[::-1], Image.Resampling[way])) > 127
    png("a.png", photographed(truth))
    assert refine("a.png", png("s.png", small), "m.png") == 0
    assert refine("a.png", png("l.png", large), "n.png") == 0
    wrong, also = (((loaded(x) > 0) != truth).sum() for x in ("m.png", "n.png"))
    assert also <= wrong + 10 and wrong < (large != truth).sum() * 0.6


def test_seeds_and_phases_keep_their_values():
    png("a.png", photographed(THREE)), png("p.png", GREYS[ROUGH_THREE])
    assert rdlse("segment", "a.png", "--phases", 3, "--init", "p.png", "-o", "m.png") == 0
    assert agreement(loaded("m.png"), GREYS[THREE]) > 0.99
    seeds = np.zeros((96, 96), "u8")
    seeds[40, 56] = 2**60 + 1
    np.save("s.npy", seeds)
    assert (
        rdlse("segment", png("b.png", PICTURE), "--instances", "--init", "s.npy", "-o", "m.npy")
        == 0
    )
    assert iou(np.load("m.npy") == 2**60 + 1, DISK) > 0.95
