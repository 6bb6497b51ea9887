"""Labels with names, colours and overlaps: Slicer, NIfTI's table, stacks and folders."""

import json
from pathlib import Path
from xml.etree import ElementTree

import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
import trimesh
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage

from benchmarks.support.scenes import iou
from torch_rdlse import io

from . import scenes
from .scenes import BALL, ROUGH_BALL, loaded, nifti, photographed, png, refine, round_thing
from .segments import COLOURS, NAMES, ROUGH, TRUTH, segments_in, write_scan, write_segments
from .test_files import rdlse

pytestmark = pytest.mark.usefixtures("in_tmp_path")


def fit(masks, truth, least=0.85):
    """The rough masks reach 0.78 at most."""
    return min(iou(a, b) for a, b in zip(masks, truth, strict=True)) > least


@pytest.mark.parametrize("options", [{}, {"old": True}, {"crop": 3}], ids=str)
@pytest.mark.parametrize("flags", [[], ["--reach", 3]])
def test_segments_keep_their_names_colours_layers_and_fields(options, flags, capsys):
    assert refine(write_scan(), write_segments(**options), "m.seg.nrrd", *flags) == 0
    header, masks = segments_in("m.seg.nrrd")
    assert list(masks) == NAMES and fit(masks.values(), TRUTH) and header["kinds"][0] == "list"
    assert iou(masks[NAMES[0]] & masks[NAMES[2]], TRUTH[0] & TRUTH[2]) > 0.75
    for k in range(3):
        layer, value = (k, 1) if "old" in options else (k // 2, 1 + k % 2)
        own = [header[f"Segment{k}_{x}"] for x in ("Color", "ID", "Tags", "Layer", "LabelValue")]
        assert own == [COLOURS[k], f"id {k}", f"TerminologyEntry:{k}|", str(layer), str(value)]
    box = ndimage.find_objects(masks[NAMES[1]].T.astype("u1"))[0]
    assert header["Segment1_Extent"] == " ".join(f"{x.start} {x.stop - 1}" for x in box)
    printed = capsys.readouterr()
    assert header["Segmentation_Own"] == "kept" and "cannot hold" not in printed.err
    assert "1 (left lung)" in printed.out and "layers that overlap; background 0" in printed.out


@pytest.mark.parametrize(
    "command",
    ["smooth p.seg.nrrd", "fill a.nrrd --labels sparse.seg.nrrd", "fill sparse.seg.nrrd",
     "segment a.nrrd --init p.seg.nrrd --model threshold"],
)  # fmt: skip
def test_every_command_carries_them(command):
    write_scan(), write_segments()
    write_segments("sparse.seg.nrrd", [x * (np.arange(30) % 2 == 0)[:, None, None] for x in ROUGH])
    assert rdlse(*command.split(), "-o", "m.seg.nrrd", "--overlay", "--gif", "--phi") == 0
    masks = segments_in("m.seg.nrrd")[1]
    count = 2 if "segment" in command else 3  # the last has two intensities
    assert list(masks) == NAMES and fit([*masks.values()][:count], ROUGH[:count], 0.7)
    assert count == 2 or (masks[NAMES[0]] & masks[NAMES[2]]).any()


@pytest.mark.parametrize("kind", ["nii.gz", "mha", "tif", "npy", "npz"])
def test_other_formats_keep_every_segment_and_say_what_they_cannot_hold(kind, capsys):
    assert rdlse("smooth", write_segments(), "--block", 1, "-o", f"m.{kind}") == 0
    said = capsys.readouterr().err
    assert "terminology" in said and ("names" in said) == (kind not in ("nii.gz", "npz"))
    found = io.read(f"m.{kind}", layers=True, like=io.read(write_scan()))
    assert fit([found.pixels[x.layer] == x.value for x in found.labels.values()], ROUGH, 0.99)


def test_in_python_overlaps_are_layers_or_a_warning():
    found = io.read(write_segments(), layers=True)
    assert [(x.value, x.name, x.layer) for x in found.labels.values()] == [
        (1, NAMES[0], 0), (2, NAMES[1], 0), (3, NAMES[2], 1),
    ]  # fmt: skip
    assert found.labels[2].colour == (0, 102, 255) and "3D Slicer" in found.reading
    io.write_mask("m.seg.nrrd", found.pixels, like=found)
    assert fit(segments_in("m.seg.nrrd")[1].values(), ROUGH, 0.9999)
    with pytest.warns(UserWarning, match="layers=True"):
        flat = io.read("p.seg.nrrd", labels=True)
    assert np.array_equal(flat.pixels[0], np.select(ROUGH[::-1], [3, 2, 1]))
    with pytest.warns(UserWarning, match="cannot hold the labels' names"):
        io.write_mask("m.npy", flat.pixels[0], like=flat)


@given(st.text(st.characters(categories="LNPS"), min_size=1, max_size=12), st.integers(1, 70000))
def test_any_name_and_value_come_back(name, value):
    table = io.LabelTable((io.Label(value, name=name, colour=(1, 2, 3)),))
    like = io.Picture(scenes.DISK[None], table=table)
    for path in ("m.seg.nrrd", "m.nii"):
        io.write_mask(path, scenes.DISK, like=like)
        found = io.read(path, labels=True)
        assert np.array_equal(found.pixels[0], value * scenes.DISK)
        assert (found.labels[value].name, found.labels[value].colour[:3]) == (name, (1, 2, 3))


def test_a_segment_that_the_refiner_would_erase_stays():
    speck = np.zeros_like(ROUGH[1])
    speck[3, 30, 40] = True
    assert refine(write_scan(), write_segments(masks=[ROUGH[0], speck, 0 * speck]), "m.nrrd") == 0
    masks = segments_in("m.nrrd")[1]
    assert np.array_equal(masks[NAMES[1]], speck) and not masks[NAMES[2]].any()


def test_a_segment_off_the_image_is_named(capsys):
    sitk.WriteImage(sitk.ReadImage(write_scan())[:26], "crop.nrrd")
    assert refine("crop.nrrd", write_segments(), "m.nrrd") == 0
    assert "are empty: =1+1." in capsys.readouterr().err


@pytest.mark.parametrize("kind", ["obj", "stl", "ply"])
def test_a_mesh_for_each_label_under_a_safe_name(kind):
    assert rdlse("smooth", write_segments(), "-o", "out/m.nrrd", "--mesh-format", kind) == 0
    if kind == "obj":
        lines = Path("out/m_mesh.obj").read_text("utf-8").splitlines()
        assert [x for x in lines if x[0] == "o"] == ["o left_lung", "o =1+1", "o _tumour"]
        return
    for name, mask in zip(["left lung", "=1+1", "_tumour"], ROUGH, strict=True):
        mesh = trimesh.load(f"out/m_mesh/{name}.{kind}")
        z, y, x = ndimage.center_of_mass(mask)
        assert mesh.is_watertight and mesh.volume == pytest.approx(0.64 * mask.sum(), rel=0.05)
        assert mesh.center_mass == pytest.approx((5 + 0.8 * y, -7 - 0.8 * x, 11 + z), abs=0.1)


TABLE = b"""<?xml version="1.0" encoding="UTF-8"?> <CaretExtension><VolumeInformation Index="0">
<LabelTable><Label Key="0" Red="1" Green="1" Blue="1" Alpha="0"><![CDATA[???]]></Label>
<Label Key="117" Red="0.0" Green="1.0" Blue="0.5" Alpha="1"><![CDATA[a & b]]></Label>
<Label Key="3" Red="1" Green="0" Blue="0" Alpha="1">absent</Label></LabelTable>
</VolumeInformation></CaretExtension>"""


def with_table(values, table=TABLE, depth=None):
    image = nifti(values)
    image.set_data_dtype(depth or values.dtype)
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension(0, table))
    nifti(scenes.SCAN).to_filename("a.nii"), image.to_filename("p.nii")


@pytest.mark.parametrize("depth", ["u1", "f4"])
def test_a_nifti_keeps_its_table(depth):
    with_table((117 * ROUGH_BALL).astype(depth))
    assert refine("a.nii", "p.nii", "m.nii.gz") == 0 and iou(loaded("m.nii.gz") == 117, BALL) > 0.9
    assert nibabel.load("m.nii.gz").header.extensions[0].content == TABLE
    assert refine("a.nii", "p.nii", "m.seg.nrrd") == 0
    assert list(segments_in("m.seg.nrrd")[1]) == ["a & b", "absent"]


def test_segments_become_a_nifti_table():
    assert rdlse("smooth", write_segments(masks=[*ROUGH[:2], 0 * ROUGH[2]]), "-o", "m.nii") == 0
    image = nibabel.load("m.nii")
    entries = ElementTree.fromstring(image.header.extensions[0].content).iter("Label")
    assert [(x.get("Key"), x.text) for x in entries] == [*zip("123", NAMES, strict=True)]
    assert image.ndim == 3


def test_a_damaged_table_is_named(capsys):
    with_table(ROUGH_BALL.astype("u1"), TABLE[:-60])
    assert refine("a.nii", "p.nii", "m.nii") == 0 and "table is damaged" in capsys.readouterr().err


@pytest.mark.parametrize("depth", ["u1", "i2"])
def test_labels_and_probabilities_that_were_scaled_to_be_stored(depth):
    labels = np.select([ROUGH_BALL, np.indices(BALL.shape)[0] < 2], [7.0, 117.0])
    with_table(labels, b"a comment", depth)
    assert (loaded("p.nii") % 1).any() and refine("a.nii", "p.nii", "m.nii") == 0
    assert np.unique(loaded("m.nii")).tolist() == [0, 7, 117]
    with_table(ndimage.gaussian_filter(1.0 * ROUGH_BALL, 1).clip(0, 1), b"a comment", depth)
    assert refine("a.nii", "p.nii", "m.nii") == 0 and iou(loaded("m.nii") == 1, BALL) > 0.9


APART = np.array([scenes.THREE == 1, scenes.THREE == 2])
NESTED = np.array([round_thing((96, 96), (48, 48 + x), r) for x, r in ((0, 30), (12, 18), (20, 9))])


def stacked(truth):
    png("a.png", photographed(np.tensordot(1 + np.arange(len(truth)), truth, 1)))
    return np.roll(truth, 2, 1)


@pytest.mark.parametrize("truth", [APART, NESTED], ids=["apart", "nested"])
@pytest.mark.parametrize("form", ["bool", "u1", "last", "sam", "chances", "npz", "tif", "logits"])
def test_a_stack_of_masks_comes_back_as_one(truth, form):
    rough, name = (
        stacked(truth),
        "p.npz" if form == "npz" else "p.tif" if form == "tif" else "p.npy",
    )
    soft = ndimage.gaussian_filter(rough.astype("f4"), (0, 1, 1)).clip(0, 1)
    values = {"last": np.moveaxis(rough, 0, -1), "chances": soft, "logits": 8 * soft - 4}
    values["sam"] = rough[:, None]
    if form == "npz":
        np.savez(name, masks=rough, scores=[0.9, 0.8], boxes=np.ones((2, 4)))
    elif form == "tif":
        tifffile.imwrite(name, rough.astype("u1"), photometric="minisblack")
    else:
        np.save(name, values.get(form, rough.astype("u1" if form == "u1" else bool)))
    assert refine("a.png", name, "m" + name[1:], *["--multilabel"] * (form == "logits")) == 0
    found = tifffile.imread("m.tif") if form == "tif" else np.load("m" + name[1:])
    if form == "npz":
        assert found["scores"].tolist() == [0.9, 0.8]
    found = (
        found["masks"] if form == "npz" else np.moveaxis(found, -1, 0) if form == "last" else found
    )
    found = found[:, 0] if form == "sam" else found
    assert fit(found > 0, truth) and found.dtype == ("u1" if form in ("u1", "tif") else bool)
    assert truth is APART or not (found[1:] > found[:-1]).any()


def test_masks_that_overlap_are_each_refined_as_if_alone():
    np.save("p.npy", ROUGH[::2])
    assert refine(write_scan(), "p.npy", "m.npy") == 0
    for rough, found in zip(ROUGH[::2], np.load("m.npy"), strict=True):
        np.save("p.npy", rough)
        assert refine("a.nrrd", "p.npy", "n.npy") == 0 and np.array_equal(np.load("n.npy"), found)


def test_a_region_keeps_a_label_within_it_that_looks_like_the_outside():
    core = round_thing((96, 96), (40, 72), 4)
    np.save("p.npy", [scenes.DISK, core]), np.save("q.npy", scenes.DISK)
    png("a.png", photographed(scenes.DISK & ~core))
    assert refine("a.png", "p.npy", "m.npy") == refine("a.png", "q.npy", "n.npy") == 0
    outer, inner = np.load("m.npy")
    assert outer[inner].all() and not np.load("n.npy")[inner].all()


def test_a_stack_on_a_fourth_axis():
    truth = np.stack([BALL, round_thing(BALL.shape, (12, 18, 22), 5)], -1)
    nifti(photographed(truth.sum(-1))).to_filename("a.nii")
    nifti(np.roll(truth, 1, 1).astype("u1")).to_filename("p.nii")
    assert refine("a.nii", "p.nii", "m.nii") == 0 and fit(loaded("m.nii").T > 0, truth.T)
    assert refine("a.nii", "p.nii", "m.nrrd") == 0
    assert np.array_equal(nrrd.read("m.nrrd")[0], np.moveaxis(loaded("m.nii"), -1, 0))


def test_a_picture_of_a_stack_hides_no_whole_label(capsys):
    np.save("p.npy", stacked(NESTED))
    assert refine("a.png", "p.npy", "m.png", "--contours") == 0
    assert "smaller label lies on top" in capsys.readouterr().err
    assert fit([loaded("m.png") > k for k in range(3)], NESTED)
    assert len(json.loads(Path("m_contours.geojson").read_text("utf-8"))["features"]) == 3
    np.save("p.npy", NESTED[[0, 1, 1]])
    assert refine("a.png", "p.npy", "n.png") == 1 and "would hide all" in capsys.readouterr().err
    np.save("p.npy", stacked(APART))
    for output, flags in (("m.png", []), ("m.npy", ["--instances"])):
        assert refine("a.png", "p.npy", output, *flags) == 0
    assert (
        (loaded("m.png") == scenes.THREE).mean() > 0.99 < (np.load("m.npy") == scenes.THREE).mean()
    )


def test_archives_of_named_masks_and_of_probabilities(capsys):
    np.savez("p.npz", **dict(zip(("whole", "core", "rim"), stacked(NESTED), strict=True)))
    assert refine("a.png", "p.npz", "m.npz") == 0
    assert list(np.load("m.npz")) == ["whole", "core", "rim"] and fit(
        np.load("m.npz").values(), NESTED
    )
    chance = ndimage.gaussian_filter(1.0 * scenes.ROUGH, 1).clip(0, 1)
    np.savez("p.npz", probabilities=np.stack([1 - chance, chance]).astype("f2"))
    assert refine(png("a.png", scenes.PICTURE), "p.npz", "m.png") == 0
    assert iou(loaded("m.png") > 0, scenes.DISK) > 0.95
    np.savez("p.npz", a=chance, b=chance), np.savez("q.npz", a=np.array([{}]))
    for name, cause in (("p.npz", "(a, b)"), ("q.npz", "never unpickled")):
        assert refine("a.png", name, "m.png") == 1 and cause in capsys.readouterr().err


def write_organs(folder):
    Path(folder).mkdir(parents=True)
    for name, mask in zip(("liver", "spleen", "vein", "zero"), [*ROUGH, 0 * ROUGH[0]], strict=True):
        image = sitk.GetImageFromArray(mask.astype("u1"))
        image.CopyInformation(sitk.ReadImage(write_scan()))
        sitk.WriteImage(image, f"{folder}/{name}.nii.gz")


@pytest.mark.parametrize(("folder", "written"), [("p", "out"), ("p/a", "out/a")])
def test_a_file_for_each_organ_comes_back_as_such(folder, written, capsys):
    write_organs(folder)
    command = "refine", "a.nrrd", "--prediction", "p", "-o", "out", "--csv", "s.csv"
    assert [rdlse(*command), rdlse(*command), rdlse(*command, "--resume")] == [0, 2, 0]
    masks = [loaded(str(x)).T > 0 for x in sorted(Path(written).iterdir())]
    assert (
        fit(masks[:3], TRUTH)
        and not masks[3].any()
        and "spleen" in Path("s.csv").read_text("utf-8")
    )
    assert refine("a.nrrd", "p", "p") == 2 and "is an input" in capsys.readouterr().err
    assert refine("a.nrrd", "p", "m.seg.nrrd") == 0
    assert list(segments_in("m.seg.nrrd")[1]) == ["liver", "spleen", "vein", "zero"]


def test_split_writes_a_file_for_each_label():
    assert refine(write_scan(), write_segments(), "out", "--split", "--format", "nii") == 0
    names = ["left lung.nii", "=1+1.nii", "_tumour.nii"]
    assert fit([loaded(f"out/a_mask/{x}").T > 0 for x in names], TRUTH)


@pytest.mark.parametrize("kind", ["gif", "webp", "lossless.webp"])
@pytest.mark.parametrize("form", ["grey", "1", "RGB"])
def test_gif_and_webp_are_read_as_png_is(kind, form):
    mask = Image.fromarray(255 * scenes.ROUGH.astype("u1"))
    (mask if form == "grey" else mask.convert(form)).save(f"p.{kind}", lossless="." in kind)
    assert refine(png("a.png", scenes.PICTURE), f"p.{kind}", "m.png") == 0
    assert iou(loaded("m.png") == 255, scenes.DISK) > 0.95


@pytest.mark.parametrize("kind", ["gif", "webp"])
@pytest.mark.parametrize("tones", [[0, 7, 200], [(0, 0, 0), (255, 0, 0), (0, 9, 200)]], ids=str)
def test_gif_and_webp_keep_values_and_colours(kind, tones):
    values = np.array(tones, "u1")[scenes.THREE]
    assert rdlse("smooth", png("p.png", values), "-o", f"m.{kind}") == 0
    assert rdlse("smooth", f"m.{kind}", "-o", "n.png") == 0
    for name in (f"m.{kind}", "n.png"):
        assert (
            values == np.array(Image.open(name).convert("RGB" if values.ndim > 2 else "L"))
        ).mean() > 0.999
