"""The size of each label, against SimpleITK's and against geometry."""

from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from torch_rdlse._files import as_text
from torch_rdlse._io.names import file_stems

from ..io import segments
from ..io.scenes import DISK, PICTURE, ROUGH, nifti, png, refine, round_thing
from ..io.test_files import rdlse
from ..problems import noise
from .test_cli import rows

pytestmark = pytest.mark.usefixtures("in_tmp_path")


def measured(*arguments):
    assert rdlse("measure", *arguments, "--csv", "s.csv", "--overwrite") == 0
    return rows("s.csv")


@given(
    st.integers(0, 999), st.sampled_from([(30, 41), (12, 17, 15)]), st.sampled_from(["nii", "mha"])
)
def test_sizes_and_surfaces_are_simpleitks(seed, shape, kind):
    field = ndimage.gaussian_filter(noise(shape, 1, seed=seed), 1.5)
    image = sitk.GetImageFromArray(np.select([field > 0.03, field < -0.05], [7, 300]).astype("u2"))
    image.SetSpacing(np.random.default_rng(seed).uniform(0.3, 3, len(shape)).tolist())
    sitk.WriteImage(image, f"p.{kind}")
    (peer := sitk.LabelShapeStatisticsImageFilter()).Execute(image)
    found = measured(f"p.{kind}")
    assert [int(x["label"]) for x in found] == list(peer.GetLabels())
    for row, label in zip(found, peer.GetLabels(), strict=True):
        size = float(row["area_mm2"]) if len(shape) == 2 else 1000 * float(row["volume_ml"])
        assert int(row["pixels"]) == peer.GetNumberOfPixels(label)
        assert size == pytest.approx(peer.GetPhysicalSize(label), rel=1e-5)
        surface = float(row["perimeter_mm" if len(shape) == 2 else "surface_mm2"])
        assert surface == pytest.approx(peer.GetPerimeter(label), rel=1e-5)


def test_a_hollow_ball_and_two_specks_in_microns():
    labels = 1 * round_thing((40,) * 3, (20,) * 3, 15) - round_thing((40,) * 3, (20,) * 3, 5)
    labels[0, 0, 0] = labels[39, 39, 39] = 2
    image = nifti(labels.astype("u1"), np.diag([200, 200, 200, 1]))
    image.header.set_xyzt_units("micron")
    image.to_filename("p.nii")
    ball, specks = measured("p.nii")
    assert float(ball["volume_ml"]) == pytest.approx(4 / 3 * np.pi * (27 - 1) / 1000, rel=0.02)
    assert float(ball["surface_mm2"]) == pytest.approx(4 * np.pi * (9 + 1), rel=0.02)
    assert [(x["parts"], x["holes"]) for x in (ball, specks)] == [("1", "1"), ("2", "0")]


def test_overlapping_segments_with_their_names_and_their_change(capsys):
    found = measured(segments.write_segments())
    assert [x["name"] for x in found] == ["left lung", "'=1+1", "../tumour"]
    assert [int(x["pixels"]) for x in found] == [x.sum() for x in segments.ROUGH]
    assert "counts as mm" in (printed := capsys.readouterr().out) and "volume_ml" in printed
    assert refine(segments.write_scan(), "p.seg.nrrd", "m.nrrd", "--csv", "r.csv") == 0
    for row, before, after in zip(rows("r.csv"), found, measured("m.nrrd"), strict=True):
        assert (row["pixels_before"], row["volume_ml"]) == (before["pixels"], after["volume_ml"])
        change = 100 * (int(after["pixels"]) / int(before["pixels"]) - 1)
        assert float(row["change_percent"]) == pytest.approx(change, rel=1e-3)


def test_a_name_that_the_terminal_lacks_letters_for(monkeypatch):
    np.savez("p.npz", **{"脾": DISK, "ä": ~DISK})
    with open("printed", "w", encoding="ascii") as terminal:
        monkeypatch.setattr("sys.stdout", terminal)
        assert [x["name"] for x in measured("p.npz")] == ["脾", "ä"]
    assert "u813e" in Path("printed").read_text()


def test_labels_1_and_2_each_have_a_row(capsys):
    assert (
        refine(
            png("a.png", PICTURE), png("p.png", (ROUGH + 1).astype("u1")), "m.png", "--csv", "s.csv"
        )
        == 0
    )
    sizes = {x["label"]: int(x["pixels"]) for x in rows("s.csv")}
    assert sizes == pytest.approx({"1": (~DISK).sum(), "2": DISK.sum()}, rel=0.02)
    assert "labels 1, 2; no background" in capsys.readouterr().out


def test_coarse_logits_have_their_size_before_on_the_images_grid():
    np.save("p.npy", ROUGH.reshape(48, 2, 48, 2).mean((1, 3)) - 0.5)
    assert refine(png("a.png", PICTURE), "p.npy", "m.png", "--csv", "s.csv") == 0
    (row,) = rows("s.csv")
    assert row["label"] == "255" and int(row["pixels_before"]) == pytest.approx(
        DISK.sum(), rel=0.03
    )


def test_a_folder_with_a_damaged_file_and_an_image_for_the_spacing(capsys):
    Path("p").mkdir(), Path("p/b.png").write_bytes(b"junk"), png("p/a.png", DISK)
    assert rdlse("measure", "p", "--csv", "s.csv") == 1 and "b.png" in capsys.readouterr().err
    assert [(x["pixels"], bool(x["error"])) for x in rows("s.csv")] == [
        (str(DISK.sum()), False),
        ("", True),
    ]
    assert "area_mm2" not in rows("s.csv")[0] and rdlse("measure", "p", "--csv", "s.csv") == 2
    nifti(PICTURE.T, np.diag([0.5, 0.5, 1, 1])).to_filename("a.nii")
    assert float(measured("a.nii", "--labels", "p")[0]["area_mm2"]) == DISK.sum() / 4


@pytest.mark.parametrize("name", ["=A1", "-x", "@a", "12", "1e5", "TRUE", "SEPT2", "3-Mar", "#N/A"])
def test_names_that_a_spreadsheet_would_convert_stay_text(name):
    assert as_text(name) == f"'{name}" and as_text("marrow 2") == "marrow 2"


@given(st.lists(st.text(max_size=150) | st.sampled_from(["..", "con", "A", "a", "a/../b", "-rf"])))
def test_any_names_are_safe_and_distinct_as_files(names):
    stems = file_stems(names)
    assert len({x.casefold() for x in stems}) == len(names)
    for stem in stems:
        assert Path(stem).name == stem and stem[0] not in ".- " and stem.lower() != "con"
        Path(f"{stem}.stl").touch()
