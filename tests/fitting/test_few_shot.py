"""``rd.FewShotSegmenter``, and the commands that fit, apply and score one."""

import csv
import dataclasses
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import torch_rdlse as rd
from torch_rdlse import io
from torch_rdlse._cli.main import main
from torch_rdlse._few_shot import backbone as backbones
from torch_rdlse._few_shot import model as models
from torch_rdlse._few_shot.tiles import tiled

from ..problems import ROOT
from .scenes import scene, tiny_backbone

pytestmark = pytest.mark.usefixtures("in_tmp_path")
slow = pytest.mark.slow


def iou(found, true):
    return min(
        ((found == k) & (true == k)).sum() / ((found == k) | (true == k)).sum()
        for k in np.unique(true)
    )


def fitted(backbone, examples, **options):
    return rd.fit(rd.FewShotSegmenter(backbone), examples, updates=8, progress=False, **options)


@pytest.fixture(scope="module")
def model(backbone):
    return fitted(backbone, [scene(0), scene(1, (33, 50))])


@slow
def test_dinov2_by_name_learns_from_strokes():
    image, labels = scene(0)
    strokes = torch.full_like(labels, 255)
    strokes[:, 3::8], strokes[..., 3::8] = labels[:, 3::8], labels[..., 3::8]
    model = rd.fit(rd.FewShotSegmenter(), [(image, strokes)], updates=8)
    model.save("model.pt")
    assert torch.load("model.pt", weights_only=True)["backbone"] == "facebook/dinov2-small"
    assert Path("model.pt").stat().st_size < 200_000
    image, labels = scene(5)
    assert iou(model.predict(image), labels) > 0.9


@slow
def test_any_size_units_and_batch(model):
    image, labels = scene(7, (45, 37))
    assert iou(model.predict(image), labels) > 0.9
    both = model(torch.cat([image, 3 * image - 900]).expand(-1, 3, -1, -1))
    torch.testing.assert_close(both, model(image).expand_as(both), atol=0.02, rtol=0)
    for odd in (torch.zeros(1, 1, 1, 3), torch.full((1, 1, 9, 9), torch.nan)):
        assert model(odd).isfinite().all()


@slow
def test_tiles_give_the_same_mask(model, monkeypatch):
    image, _ = scene(3, (70, 90))
    whole = model.predict(image)
    small = dataclasses.replace(models.MODEL, patch_tile=(16, 3), pixel_tiles=((64, 16),))
    for module in (models, backbones):
        monkeypatch.setattr(module, "MODEL", small)
    assert iou(model.predict(image), whole) > 0.97


@given(st.lists(st.integers(1, 40), min_size=2, max_size=3), st.integers(5, 20), st.integers(1, 2))
def test_tiles_are_bounded_and_join_to_the_whole(shape, tile, overlap):
    field, pool = torch.rand(1, 2, *shape), getattr(torch, f"max_pool{len(shape)}d")

    def spread(box):
        assert max(x.stop - x.start for x in box) <= tile + 6
        return pool(field[:, :, *box], 3, 1, 1)

    assert torch.equal(tiled(spread, shape, tile + 6, overlap), pool(field, 3, 1, 1))


@slow
def test_the_file_holds_the_model_and_knows_its_backbone(model, backbone):
    model.save("model.pt")
    image, state = scene(2)[0], torch.get_rng_state()
    shutil.copytree(backbone, "moved")
    for where in (None, "moved"):
        assert torch.equal(
            rd.FewShotSegmenter.load("model.pt", backbone=where)(image), model(image)
        )
    assert torch.equal(state, torch.get_rng_state())
    with pytest.raises(ValueError, match="other weights"):
        rd.FewShotSegmenter.load("model.pt", backbone=tiny_backbone("other", seed=1))
    torch.save(torch.load("model.pt") | {"format": 2}, "later.pt")
    Path("cut.pt").write_bytes(Path("model.pt").read_bytes()[:999])
    rd.Refine.pretrained().save("refiner.pt")
    for name, words in {"later": "upgrade", "cut": "cut short", "refiner": "no model"}.items():
        with pytest.raises(ValueError, match=words):
            rd.FewShotSegmenter.load(f"{name}.pt")


@slow
def test_a_stored_model_of_format_1_gives_the_same_results(backbone):
    model = rd.FewShotSegmenter.load(ROOT / "tests/stored/few_shot_1.pt", backbone=backbone)
    stored = torch.load(ROOT / "tests/stored/few_shot_1_results.pt", weights_only=True)
    torch.testing.assert_close(model(stored["image"]), stored["logits"], atol=0.01, rtol=0)
    assert (model.predict(stored["image"]) == stored["labels"]).float().mean() > 0.99


@slow
def test_bad_input(model, backbone, monkeypatch):
    monkeypatch.setattr(backbones.Backbone, "forward", None)  # all is refused before any work
    image, labels = scene(0)
    for examples, words in [
        ([(image, 0 * labels)], "No example has a labelled pixel"),
        ([(image, torch.where(labels > 0, 1, 255))], "some background"),
        ([(image, torch.arange(40 * 48).view_as(labels))], "one value"),
        ([(image, labels), scene(0, (8, 8, 8))], "channels or axes"),
        ([(image, labels[:, 1:])], "example 0: labels has shape"),
    ]:
        with pytest.raises(ValueError, match=words):
            fitted(backbone, examples)
    with pytest.raises(TypeError, match=r"must be \(image, labels\)"):
        fitted(backbone, [(image, image, labels)])
    with pytest.raises(ValueError, match="fitted on 1 and 2"):
        model(image.expand(-1, 2, -1, -1))
    with pytest.raises(ValueError, match="not been fitted"):
        rd.FewShotSegmenter(backbone).save("model.pt")
    Path("empty").mkdir()
    with pytest.raises(ValueError, match="cannot be loaded"):
        rd.FewShotSegmenter("empty")


def write(tones):
    for folder in ("images", "true"):
        Path(folder).mkdir()
    for seed, name in enumerate("ab"):
        image, labels = scene(seed, classes=len(tones))
        np.save(f"images/{name}.npy", image[0, 0].numpy())
        Image.fromarray(np.array(tones, "u1")[labels[0]]).save(f"true/{name}.png")


FIT = ["fit", "images", "--masks", "true", "-o", "model.pt", "--updates", "8", "--backbone"]


@slow
def test_a_model_keeps_the_names_of_its_masks(backbone):
    write((0, 7))
    table = io.LabelTable((io.Label(7, name="cell", colour=(9, 8, 7)),))
    for path in list(Path("true").iterdir()):
        mask = io.read(path, labels=True).pixels
        io.write_mask(path.with_suffix(".seg.nrrd"), mask[0], like=io.Picture(mask, table=table))
        path.unlink()
    assert main([*FIT, backbone]) == 0
    assert main(["segment", "images/a.npy", "--weights", "model.pt", "-o", "m.nii"]) == 0
    found = io.read("m.nii", labels=True)
    assert (found.labels[7].name, found.labels[7].colour[:3]) == ("cell", (9, 8, 7))
    assert (found.pixels == io.read("true/a.seg.nrrd", labels=True).pixels).mean() > 0.95


@slow
@pytest.mark.parametrize("tones", [(0, 255), ((255, 255, 255), (0, 0, 0), (200, 0, 9))])
def test_fit_segment_and_evaluate(tones, backbone, capsys):
    write(tones)
    assert main([*FIT, backbone]) == 0
    line = shlex.split(capsys.readouterr().out.splitlines()[-1])[1:]
    assert main([*line, "--format", "png", "--contours", "--csv", "sizes.csv"]) == 0
    found, true = (np.asarray(Image.open(x)) for x in ("found/a_mask.png", "true/a.png"))
    assert found.shape == true.shape and (found == true).mean() > 0.95

    np.save("left.npy", np.indices((40, 48))[1] < 24)
    assert main(["segment", "images/a.npy", *line[2:4], "--roi", "left.npy", "-o", "a.png"]) == 0
    left = np.asarray(Image.open("a.png").convert("RGB" if true.ndim == 3 else "L"))
    assert (left[:, :24] == found[:, :24]).all() and (left[:, 24:] == tones[0]).all()

    evaluate = ["evaluate", "images", "--masks", "true", "--weights", "model.pt"]
    assert main([*evaluate, "-o", "report"]) == 0
    with open("report/scores.csv", encoding="utf-8-sig") as file:
        assert all(float(row["iou_after"]) > 80 for row in csv.DictReader(file))
    Image.fromarray(np.where(true == true[20, 24], 77, true).astype("u1")).save("true/a.png")
    assert main([*evaluate, "--ignore", "3"]) == 2 and "never saw" in capsys.readouterr().err


@slow
def test_a_volume_with_thick_slices_of_which_some_are_labelled(backbone):
    image, labels = (x.reshape(24, 24, 24)[:, ::3].numpy() for x in scene(0, (24, 24, 24)))
    partly = np.where(np.arange(8)[:, None] % 2, 255, 7 * labels)
    for folder, array in (("images", image), ("true", partly.astype("u1"))):
        Path(folder).mkdir()
        volume = sitk.GetImageFromArray(array)
        volume.SetSpacing((0.5, 1.5, 0.5))
        sitk.WriteImage(volume, f"{folder}/a.nii.gz")
    assert main([*FIT, backbone, "-q"]) == 0
    assert torch.load("model.pt")["settings"]["axis"] == 1
    assert main(["segment", "images", "--weights", "model.pt", "-o", "found"]) == 0
    found = sitk.ReadImage("found/a_mask.nii.gz")
    assert found.GetSpacing() == (0.5, 1.5, 0.5)
    assert iou(sitk.GetArrayFromImage(found), 7 * labels) > 0.8


@slow
def test_an_interrupted_fit_leaves_the_old_file(backbone, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    write((0, 1))
    Path("model.pt").write_text("old")
    monkeypatch.setattr("torch_rdlse._training.head.segmentation_loss", interrupt)
    assert main([*FIT, backbone, "--overwrite"]) == 130
    assert Path("model.pt").read_text() == "old" and len(list(Path().iterdir())) == 3


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fit images --masks true -o m.pt", "torch-rdlse[backbone]"),
        ("fit images --masks true -o m.pt --weights w.pt", "add --prediction"),
        ("fit images/a.npy --masks true -o m.pt", "matches none of the images"),
        ("evaluate images --masks true", "or a model with --weights"),
        ("segment images --weights m.pt --mu 0 -o found", "--mu does not go with --weights"),
        ("segment images --weights m.pt -o found.zarr", "Zarr"),
        ("segment images --backbone b -o found", "--backbone is for a model"),
    ],
)
def test_wrong_calls(line, words, monkeypatch, capsys):
    write((0, 1))
    monkeypatch.setitem(sys.modules, "transformers", None)
    assert main(line.split()) == 2 and words in capsys.readouterr().err
