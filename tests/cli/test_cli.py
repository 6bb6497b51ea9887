"""The command line's options, and that it loses nothing."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk
from PIL import Image
from scipy import ndimage

import torch_rdlse as rd
from benchmarks.support.scenes import iou
from torch_rdlse._cli.outputs import Outputs

from ..io.test_files import GREY, MASK, VOLUME, medical_volume, rdlse
from ..problems import FAULTS, ball, cell, touching_disks


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    for shift, name in enumerate("abc"):
        Image.fromarray(np.roll(GREY, shift, 0)).save(f"in/{name}.png")
    Path("in/notes.txt").write_text("not an image")
    Path("in/._a.png").write_text("hidden")


def mask(path):
    return np.asarray(Image.open(path)) > 0


def rows(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_demo(capsys):
    assert rdlse("demo") == 0
    assert "fused backend" in capsys.readouterr().out
    assert ndimage.label(mask("rdlse-demo/coins_mask.png"))[1] == 24
    assert rdlse("demo") == 0 and Path("rdlse-demo/2/coins_overlay.png").exists()


def test_a_corrupt_file_does_not_stop_the_others(capsys):
    Path("in/b.png").write_bytes(b"junk")
    np.save("in/d.npy", np.where(MASK, np.inf, 0))
    np.save("in/e.npy", MASK * 1.0)
    assert rdlse("segment", "in", "-o", "out", "--csv", "summary.csv") == 1
    assert "b.png" in capsys.readouterr().err
    assert [row["status"] for row in rows("summary.csv")] == [
        "done",
        "failed",
        "done",
        "failed",
        "done",
    ]
    assert np.array_equal(mask("out/c_mask.png"), np.roll(MASK, 2, 0))


def test_an_interrupted_run_resumes(monkeypatch):
    write, calls = Outputs.write, []

    def interrupt(*arguments, **options):
        calls.append(1)
        if len(calls) == 2:
            raise KeyboardInterrupt
        write(*arguments, **options)

    monkeypatch.setattr(Outputs, "write", interrupt)
    command = "segment", "in", "-o", "out", "--csv", "s.csv"
    assert [rdlse(*command), rdlse(*command), rdlse(*command, "--resume")] == [130, 2, 0]
    summary = [(row["status"], int(row["pixels"])) for row in rows("s.csv")]
    assert summary == [(status, MASK.sum()) for status in ("kept", "done", "done")]


def test_a_failed_write_leaves_the_old_file(monkeypatch):
    def fail(self, path):
        Path(path).write_bytes(b"half")
        raise OSError("disk full")

    Path("m.png").write_bytes(b"old")
    monkeypatch.setattr(Image.Image, "save", fail)
    assert rdlse("segment", "in/a.png", "-o", "m.png", "--overwrite") == 1
    assert sorted(p.name for p in Path().iterdir()) == ["in", "m.png"]
    assert Path("m.png").read_bytes() == b"old"


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("segment in/a.png -o in/a.png --overwrite", "is an input"),
        ("segment in/a.png -o link.png --overwrite", "is an input"),
        ("segment in/a.png -o m.png --csv in/a.png --overwrite", "is an input"),
        ("refine in/a.png --prediction in/b.png -o in/b.png --overwrite", "is an input"),
        ("segment in/a.png -o in/b.png", "--overwrite"),
        ("segment in/a.png A.bmp -o out", "both be written"),
        ("segment in -o m.png", "must name a folder"),
        ("segment in/a.png -o m.jpg", "cannot be saved"),
        ("segment in -o out --balloon 1", "no option of chan-vese"),
        ("segment in -o out --device nowhere", "--device"),
    ],
)
def test_unsafe_calls_are_refused_before_any_work(command, message, capsys):
    Path("link.png").symlink_to("in/a.png")
    before = {path: path.read_bytes() for path in Path().rglob("*.*")}
    assert rdlse(*command.split()) == 2
    assert message in capsys.readouterr().err
    assert before == {path: path.read_bytes() for path in Path().rglob("*.*")}


def test_names_stay_text_in_a_spreadsheet():
    Path("in/a.png").rename('=1+1,"é".png')
    rdlse("segment", '=1+1,"é".png', "-o", "@out", "--csv", "s.csv")
    (row,) = rows("s.csv")
    assert row["input"] == '\'=1+1,"é".png' and row["output"].startswith("'@out")


@pytest.mark.parametrize(
    "flags",
    ["--model gac", "--model gac --seed 16,20", "--model edge-based --box 4:28,4:36",
     "--mu 0.2 --init in/../start.npy --spacing 1,2", "--window 15 --backend torch"],
)  # fmt: skip
def test_models_and_starts(flags):
    np.save("start.npy", np.roll(MASK, 3, 1))
    assert rdlse("segment", "in/a.png", "-o", "m.png", *flags.split()) == 0
    assert iou(mask("m.png"), MASK) > 0.85


def signed_area(ring):
    x, y = np.transpose(ring)
    return (x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2


def test_extra_outputs_of_an_image():
    holed = MASK.copy()
    holed[12:16, 12:16] = False
    Image.fromarray(holed).save("ring.png")
    flags = "--overlay", "--gif", "--phi", "--contours", "--box", "9:11,9:30"
    assert rdlse("segment", "ring.png", "-o", "out", *flags) == 0
    assert np.array_equal(np.load("out/ring_phi.npy") > 0, holed)
    assert Image.open("out/ring_evolution.gif").n_frames > 1
    assert Image.open("out/ring_overlay.png").getpixel((8, 8)) == (255, 60, 40)
    (feature,) = json.loads(Path("out/ring_contours.geojson").read_text())["features"]
    outline, hole = feature["geometry"]["coordinates"]
    assert [signed_area(outline), signed_area(hole)] == pytest.approx([MASK.sum(), -16], abs=6)
    assert np.max(outline, 0) == pytest.approx([31.5, 23.5], abs=0.3)


def test_a_mesh_lies_in_physical_space_and_faces_outward():
    sitk.WriteImage(medical_volume(), "v.mha")
    assert rdlse("segment", "v.mha", "-o", "out", "--mesh", "--overlay") == 0
    lines = [line.split() for line in Path("out/v_mesh.obj").read_text().splitlines()]
    vertices, faces = (np.array([x[1:] for x in lines if x[0] == kind], float) for kind in "vf")
    centre = medical_volume().TransformContinuousIndexToPhysicalPoint((9.5, 7.0, 5.0))
    assert vertices.mean(0) == pytest.approx(centre, abs=0.1)
    volume = np.linalg.det(vertices[faces.astype(int) - 1] - centre).sum() / 6
    assert volume == pytest.approx(VOLUME.sum() * 0.75, rel=0.15)


@pytest.mark.parametrize("form", ["mask", "probability", "logits", "classes", "grey"])
def test_refine(form):
    rough = ndimage.gaussian_filter(np.roll(MASK, 1, 1) * 1.0, 1.5).clip(1e-3, 1 - 1e-3)
    logits = np.log(rough / (1 - rough))
    stored = {"mask": rough > 0.5, "probability": rough, "logits": logits}
    stored |= {"classes": np.stack([-logits, logits]) / 2, "grey": (255 * rough).astype("u1")}
    Path("rough").mkdir()
    np.save("rough/a.npy", stored[form])
    flags = ["--kind", "probability"] if form == "grey" else ["--gif"]
    assert (
        rdlse("refine", "in", "--prediction", "rough", "-o", "out", *flags) == 1
    )  # b, c have none
    assert iou(mask("out/a_mask.png"), MASK) > 0.97


def test_phases_and_refined_labels():
    labels = touching_disks().astype("u1")
    Image.fromarray(labels * 100).save("two.png")
    assert rdlse("segment", "two.png", "-o", "l.png", "--phases", 3, "--contours") == 0
    assert rdlse("refine", "two.png", "--prediction", "l.png", "-o", "r.png") == 0
    assert np.array_equal(Image.open("l.png"), labels)
    assert (np.asarray(Image.open("r.png")) == labels).mean() > 0.995


def test_scribbles():
    strokes = np.zeros(MASK.shape, "u1")
    strokes[16, 12:28], strokes[35] = 9, 4
    Image.fromarray(strokes).save("s.png")
    assert rdlse("segment", "in/a.png", "--scribbles", "s.png", "-o", "m.png", "--contours") == 0
    assert iou(np.asarray(Image.open("m.png")) == 9, MASK) > 0.97
    features = json.loads(Path("m_contours.geojson").read_text())["features"]
    assert {feature["properties"]["label"] for feature in features} == {4, 9}
    assert rdlse("segment", "in/a.png", "--scribbles", "s.png", "-o", "n.png", "--phases", 3) == 2


@pytest.mark.parametrize(
    ("canvas", "ground", "thing", "void"),
    [(255, 0, 1, 255), (255, 4, 9, 255), (0, 4, 9, 255), (128, 0, 255, 128), (-1, 0, 1, -1)],
)
def test_ignored_pixels_of_strokes_are_unmarked(canvas, ground, thing, void):
    strokes = np.full(MASK.shape, canvas, "u1" if void > 0 else "i1")
    strokes[16, 12:28], strokes[35], strokes[12, 2:20] = thing, ground, void
    np.save("s.npy", strokes)
    command = "segment", "in/a.png", "--scribbles", "s.npy", "--ignore", void, "--gif"
    assert rdlse(*command, "-o", "m.npy") == rdlse(*command, "--init", "m.npy", "-o", "n.npy") == 0
    for found in map(np.load, ("m.npy", "n.npy")):
        assert set(np.unique(found)) == {ground, thing} and iou(found == thing, MASK) > 0.97


def test_a_trimap_is_strokes_with_a_thin_band_to_ignore():
    inner, outer = ndimage.binary_erosion(MASK), ndimage.binary_dilation(MASK, iterations=2)
    np.save("s.npy", np.select([inner, outer], [255, 128]))
    assert rdlse("segment", "in/a.png", "--scribbles", "s.npy", "--ignore", 128, "-o", "m.png") == 0
    assert iou(mask("m.png"), MASK) > 0.97


def test_ignore_with_nothing_to_act_on_is_named(capsys):
    assert rdlse("segment", "in/a.png", "--ignore", 255, "-o", "m.png") == 0
    assert "--ignore has no effect" in capsys.readouterr().err


@pytest.mark.parametrize("flags", ["--model gac", "--keep-topology --seed 16,13 --seed 16,26"])
@pytest.mark.slow
def test_a_gif_changes_no_result(flags):
    Image.fromarray(np.pad(GREY, ((0, 60), (0, 60)), "edge")).save("wide.png")
    for out, extra in (("plain", []), ("filmed", ["--gif"])):
        assert rdlse("segment", "wide.png", "-o", out, "--phi", *flags.split(), *extra) == 0
    assert np.array_equal(np.load("plain/wide_phi.npy"), np.load("filmed/wide_phi.npy"))


def test_instances_get_a_row_each_and_a_depth_that_holds_them():
    np.save("many.npy", np.tile(rd.disk((12, 12), radius=4).numpy() > 0, (18, 18)))
    flags = "--instances", "--spacing", "0.5,0.5", "--csv", "s.csv", "--contours"
    for again in ([], ["--resume"]):
        assert rdlse("segment", "many.npy", "-o", "m.png", *flags, *again) == 0
        assert [(row["label"], row["size"]) for row in rows("s.csv")] == [
            (str(k), "13") for k in range(1, 325)
        ]
    assert len(json.loads(Path("m_contours.geojson").read_text())["features"]) == 324
    assert rdlse("refine", "many.npy", "--prediction", "m.png", "-o", "r.tif") == 0
    assert np.array_equal(Image.open("r.tif"), Image.open("m.png"))


@pytest.mark.parametrize(("flags", "parts"), [([], 1), (["--keep-topology"], 2)])
def test_keep_topology(flags, parts):
    assert (
        rdlse("segment", "in/a.png", "-o", "m.png", "--seed", "16,13", "--seed", "16,26", *flags)
        == 0
    )
    assert ndimage.label(mask("m.png"), np.ones((3, 3)))[1] == parts


def test_an_edge_map_and_a_signed_speed(capsys):
    def run(line):
        return rdlse(*line.split())

    depth, click = rd.disk(GREY.shape, (20, 22), 12).numpy(), np.zeros(GREY.shape, "u1")
    click[20, 22] = 255
    Image.fromarray(click).save("click.png")
    Image.fromarray((255 * np.tanh(depth**2 / 3)).astype("u1")).save("edge.png")
    Path("speeds").mkdir()
    for index, name in enumerate("abc"):
        np.save(f"speeds/{name}.npy", np.tanh(depth - 3 * index))
    assert run("segment in/a.png --edge edge.png --seed 20,22 -o a.png") == 0
    assert iou(mask("a.png"), depth > 0) > 0.9
    Image.fromarray(np.ones(GREY.shape, bool)).save("none.png")
    assert run("segment in --speed speeds --edge none.png --init click.png -o out") == 0
    assert iou(mask("out/a_mask.png"), depth > 0) > 0.9 < iou(mask("out/c_mask.png"), depth > 6)
    np.save("small.npy", depth[1:])
    for flags, status, message in (
        ("--speed edge.png", 1, "has no sign"),
        ("--edge speeds", 1, "between 0"),
        ("--speed small.npy", 1, "has shape"),
        ("--speed speeds --balloon 1", 2, "drop --balloon"),
        ("--edge edge.png --model chan-vese", 2, "--model gac"),
        ("--edge edge.png --instances", 2, "does not go with"),
    ):
        assert run(f"segment in/a.png {flags} -o b.png") == status
        assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    "command", ["segment", "segment --instances", "refine --prediction p.npy",
                "refine --pretrained --prediction p.npy"]
)  # fmt: skip
def test_an_image_can_be_taken_as_it_is(command):
    np.save("a.npy", FAULTS["deep scale bar"](cell()))
    np.save("p.npy", ball((16, 16), 4.2))
    assert rdlse(*f"{command} a.npy -o guessed.png".split()) == 0
    assert rdlse(*f"{command} a.npy -o plain.png --as-is".split()) == 0
    assert not np.array_equal(mask("plain.png"), mask("guessed.png"))
