"""``rdlse evaluate`` and ``rdlse fit``, and the lines that they print."""

import csv
import shlex
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk
from PIL import Image

import torch_rdlse as rd
from torch_rdlse._cli.main import main

from .test_fit import example

pytestmark = pytest.mark.usefixtures("in_tmp_path")
FOLDERS = "my images", "--prediction", "rough", "--masks", "true"


def write(kind="logits", values=(0, 255), predicted=(0, 1), **options):
    for folder in FOLDERS[::2]:
        Path(folder).mkdir()
    for seed, name in enumerate("abc"):
        prediction, image, labels = (x[0].numpy() for x in example(seed, kind, **options))
        np.save(f"my images/{name}.npy", image[0])
        np.save(
            f"rough/{name}.npy", np.take(predicted, prediction) if kind == "labels" else prediction
        )
        Image.fromarray(np.array(values, "u1")[labels.astype(int)]).save(f"true/{name}_mask.png")


def table():
    with open("report/scores.csv", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def run_the_printed_line(printed):
    line = next(x for x in printed.splitlines() if x.startswith("  rdlse refine"))
    assert main([*shlex.split(line)[1:], "-q", "--overwrite"]) == 0
    found, true = np.load("refined/a_mask.npy"), np.asarray(Image.open("true/a_mask.png"))
    return found, true


def iou(found, true):
    return 100 * (found & true).sum() / (found | true).sum()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["logits", "labels"])
def test_evaluate_fit_and_refine(kind, capsys):
    write(kind)
    assert main(["fit", *FOLDERS, "-o", "mine.pt"]) == 0
    tuned = iou(*(x > 0 for x in run_the_printed_line(capsys.readouterr().out)))
    assert main(["evaluate", *FOLDERS, "--weights", "mine.pt", "-o", "report"]) == 0
    printed, row = capsys.readouterr().out, table()[0]
    assert "--weights mine.pt -o" in printed and printed.splitlines()[-1].startswith("It helps")
    assert float(row["iou_after"]) == pytest.approx(tuned, abs=1e-3) and row["class"] == "255"
    assert tuned > float(row["iou_before"]) + 5 and Image.open("report/best_and_worst.png").width


@pytest.mark.parametrize(
    ("values", "classes"),
    [
        ((0, 1, 2), ["1", "2"]),
        ((0, 1, 255), ["1", "2"]),
        ([(0, 0, 0), (0, 0, 1), (0, 0, 3)], ["1", "2", "3"]),
    ],
)
def test_classes_and_unlabelled_pixels(values, classes, capsys):
    write("classes", values, inset=0)
    Path("true/c_mask.png").unlink()
    assert main(["evaluate", *FOLDERS, "-o", "report", "-q"]) == 0
    rows, (found, true) = table(), run_the_printed_line(capsys.readouterr().out)
    assert [(x["example"], x["class"]) for x in rows] == [
        (f"{x}.npy", k) for x in "ab" for k in classes
    ]
    true = true if true.ndim == 2 else true[..., 2]
    expected = iou((found == 1) & (true != 255), true == 1)
    assert float(rows[0]["iou_after"]) == pytest.approx(expected, abs=1e-3)


def test_a_volumes_distances_are_in_its_unit(capsys):
    depth = rd.disk((12, 24, 24), radius=8, spacing=(2, 1, 1)).numpy()
    for name, values in {"a": 1.0 * (depth > 0), "b": depth > 2, "c": depth > 0}.items():
        volume = sitk.GetImageFromArray(values.astype("u1"))
        volume.SetSpacing((3, 3, 6))
        sitk.WriteImage(volume, f"{name}.nii.gz")
    line = "evaluate a.nii.gz --prediction b.nii.gz --masks c.nii.gz -o report -q"
    assert main(line.split()) == 0 and "HD95, mm" in capsys.readouterr().out
    assert 6 <= float(table()[0]["hd95_before"]) < 9


@pytest.mark.parametrize("command", ["evaluate", "fit"])
@pytest.mark.parametrize(
    ("options", "spoil", "said"),
    [
        ({}, lambda: Path("true/a_mask.png").rename("true/d.png"), "d.png matches none"),
        ({}, lambda: Path("rough/b.npy").unlink(), "0 predictions"),
        ({}, lambda: Path("true/b_mask.png").write_text("no picture"), "b_mask.png"),
        ({}, lambda: Path("out").touch(), "out"),
        ({"values": (0, 0)}, None, "labelled object"),
        ({"kind": "classes", "values": (0, 1, 9)}, None, "labels 1, 9"),
        ({"kind": "labels", "predicted": (4, 5)}, None, "same value"),
    ],
)
def test_bad_input_is_refused_before_any_work(command, options, spoil, said, capsys):
    write(**options)
    spoil and spoil()
    files = sorted(Path().rglob("*"))
    assert main([command, *FOLDERS, "-o", "out"]) == 2
    assert said in capsys.readouterr().err and sorted(Path().rglob("*")) == files


def test_an_interrupted_fit_leaves_the_old_file(monkeypatch, capsys):
    def interrupt(*_):
        raise KeyboardInterrupt

    write()
    Path("mine.pt").write_text("old")
    monkeypatch.setattr("torch_rdlse._training.refiner.refinement_loss", interrupt)
    assert main(["fit", *FOLDERS, "-o", "mine.pt", "--overwrite"]) == 130
    assert Path("mine.pt").read_text() == "old" and "--resume" not in capsys.readouterr().err
    assert main(["fit", *FOLDERS, "-o", "true/a_mask.png", "--overwrite"]) == 2
