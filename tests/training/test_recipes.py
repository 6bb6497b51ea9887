"""The Lightning recipes."""

import locale
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import SimpleITK as sitk
import tifffile
import torch
from PIL import Image
from scipy import ndimage
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_rdlse as rd
from training import export, inference
from training.backbones import build_backbone
from training.cli import main
from training.data import Data
from training.fields import standardize
from training.loss import lovasz_hinge
from training.module import Segmenter, image_iou

from ..io.test_files import GREY, MASK, VOLUME, medical_volume
from ..problems import ROOT, disk_image, python
from .running import TINY, run, stored, write_split

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]


def test_fit_learns_then_test_and_predict():
    run("fit", "--trainer.max_steps 160")
    assert run("test").trainer.callback_metrics["test_iou"] > 0.85
    run("predict")
    assert len(list(Path("runs/predictions").iterdir())) == 15
    assert "val/0" in EventAccumulator("runs/lightning_logs/version_0").Reload().Tags()["images"]
    with pytest.raises(FileExistsError, match="overwrite"):
        run("predict")


@pytest.mark.parametrize("mode", ["alone", "start", "edge", "both", "head"])
def test_modes_train_the_network_in_bf16(mode):
    module = run(
        "fit", f"--model.mode {mode} --model.backbone unet --trainer.precision bf16-mixed"
    ).model
    assert module.trainer.callback_metrics["train_loss"].isfinite()
    module.zero_grad()
    module(torch.randn(1, 1, 32, 32)).sum().backward()
    assert module.model.network.classifier.weight.grad.abs().max() > 0


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize(("mode", "precision"), [("both", "16-mixed"), ("head", "bf16-mixed")])
def test_a_recipe_learns_on_a_gpu(mode, precision):
    flags = f"--model.mode {mode} --trainer.accelerator gpu --trainer.precision {precision}"
    run("fit", f"{flags} --trainer.max_steps 160")
    assert run("test", flags).trainer.callback_metrics["test_iou"] > 0.85
    run("predict", flags)
    assert len(list(Path("runs/predictions").iterdir())) == 15


def test_frozen_changes_only_the_layer():
    run("fit", "--model.mode alone --trainer.default_root_dir base")
    run("fit", "--model.mode frozen --model.network_checkpoint base/last.ckpt")
    before, after = stored("base/last.ckpt")["state_dict"], stored()["state_dict"]
    assert all(torch.equal(after[key], value) for key, value in before.items())
    assert after["model.layer.raw.region"] != 0
    Path("base").rename("moved")
    run(
        "fit", "--model.mode frozen --model.network_checkpoint base/last.ckpt --trainer.max_steps 5"
    )
    assert stored()["global_step"] == 5


def test_a_finished_run_goes_on_with_more_steps():
    run("fit", "--trainer.max_steps 10")
    before = stored()["state_dict"]["model.network.classifier.weight"]
    run("fit", "--trainer.max_steps 30")
    assert stored()["global_step"] == 30
    assert (stored()["state_dict"]["model.network.classifier.weight"] - before).abs().max() > 5e-3


def test_the_last_checkpoint_is_the_end_of_a_run_that_seldom_validates():
    flags = "--trainer.limit_train_batches 3 --trainer.check_val_every_n_epoch 2"
    run("fit", f"{flags} --trainer.max_steps 8 --model.mode alone")
    assert stored()["global_step"] == 8


def test_the_pretrained_refiner_is_trained_on():
    run("fit", "--model.refiner pretrained")
    before = rd.Refine.pretrained().state_dict()["cascade.gates.read.weight"]
    change = stored()["state_dict"]["model.layer.cascade.gates.read.weight"] - before
    assert 0 < change.abs().max() < 0.01


def test_strokes_alone_train_a_network():
    flags = "--data.scribbles true --model.mode alone --model.backbone unet"
    data = run("fit", f"{flags} --trainer.max_steps 100").datamodule
    assert (next(iter(data.train_dataloader()))[1] == 255).float().mean() > 0.8
    assert run("test", flags).trainer.callback_metrics["test_iou"] > 0.8


def test_strokes_from_a_folder_stay_unmarked_where_a_crop_is_padded():
    write_split("d", ["a.png"], Image.fromarray(GREY).save, Image.fromarray(MASK).save)
    Path("d/train/masks").rename("d/train/scribbles")
    Image.fromarray(np.where(MASK, 1, 255).astype("u1")).save("d/train/scribbles/a.png")
    data = Data("folder", "d", crop=[128, 128], scribbles=True)
    assert next(iter(data.train_dataloader()))[1].unique().tolist() == [1, 255]
    Image.fromarray(np.where(MASK, 7, 255).astype("u1")).save("d/train/scribbles/a.png")
    with pytest.raises(ValueError, match="255 where"):
        next(iter(data.train_dataloader()))


FORMAT_1 = str(ROOT / "tests/stored/recipe_1.ckpt")


def test_a_checkpoint_alone_segments_a_folder_of_any_sizes(monkeypatch):
    monkeypatch.setitem(inference._TILE, 2, 64)
    monkeypatch.setitem(inference._MARGIN, 2, 64)
    truth = (np.indices((150, 203)) % 40 - 20.0) ** 2
    truth = truth.sum(0) < 100
    image = (truth + np.random.default_rng(0).normal(0, 0.2, truth.shape)).astype("f4")
    Path("in").mkdir()
    tifffile.imwrite("in/large.tif", image, imagej=True, resolution=(4, 4), metadata={"unit": "um"})
    Image.fromarray(GREY[:3, :5]).save("in/tiny.jpg")
    main(["predict", "--ckpt_path", FORMAT_1, "--images", "in", "--masks.folder", "out"])
    assert Image.open("out/tiny.png").size == (5, 3)
    with tifffile.TiffFile("out/large.tif") as file:
        assert file.pages[0].resolution == (4, 4)
        found = file.asarray() > 0
    module = Segmenter.load_from_checkpoint(FORMAT_1, weights_only=True).eval()
    whole = (
        inference.padded(module, standardize(torch.tensor(image)[None, None]))[0, 0].detach() > 0
    )
    assert (found == whole.numpy()).mean() > 0.995 and (found == truth).mean() > 0.9
    with pytest.raises(SystemExit, match="no checkpoint"):
        main(["predict", "--ckpt_path", "in/tiny.jpg", "--images", "in"])


@pytest.mark.untraced
@pytest.mark.untraced
def test_exports_run_without_the_recipes():
    image = torch.rand(1, 1, 24, 40) + disk_image(40)[:24]
    checkpoint = stored(FORMAT_1)
    checkpoint["hyper_parameters"]["steps"] = 2  # each step is exported anew
    torch.save(checkpoint, "short.ckpt")
    module = Segmenter.load_from_checkpoint("short.ckpt", weights_only=True).eval()
    expected = module(standardize(image)).detach()
    for name in ("a.pt2", "a.onnx"):
        export.main(["--ckpt_path", "short.ckpt", "--out", name, "--size", "24", "40"])
    torch.save(300 * image, "image.pt")
    code = "import torch; model = torch.export.load('a.pt2').module()\n"
    python(
        "-c", code + "torch.save(model(torch.load('image.pt')), 'found.pt')", cwd=".", PYTHONPATH=""
    )
    torch.testing.assert_close(stored("found.pt"), expected, atol=1e-2, rtol=1e-3)
    (found,) = onnxruntime.InferenceSession("a.onnx").run(None, {"image": 300 * image.numpy()})
    torch.testing.assert_close(torch.from_numpy(found), expected, atol=1e-2, rtol=1e-3)
    with pytest.raises(SystemExit):
        export.main(["--ckpt_path", "short.ckpt", "--out", "a.pt2", "--size", "24", "40"])


def test_named_weights_are_learned_from_their_start():
    Path("tiny.yaml").write_text(TINY + "model: {weights: {sharpen: 2}}")
    run("fit")
    layer = Segmenter.load_from_checkpoint("runs/last.ckpt", weights_only=True).model.layer
    assert 0 < abs(layer.weights()["sharpen"] - 2) < 0.5
    with pytest.raises(TypeError, match="sharpness"):
        Segmenter(weights={"sharpness": 2})


def test_nifti_folders_in_3d():
    labels = sitk.GetImageFromArray(VOLUME.astype("u1") * 2)
    write_split(
        "d",
        ["a.nii.gz"],
        lambda p: sitk.WriteImage(medical_volume(), p),
        lambda p: sitk.WriteImage(labels, p),
    )
    flags = "--data.source folder --data.root d --data.classes 3 --data.crop [16,16,16]"
    flags += " --model.backbone unet"
    run("fit", flags)
    run("predict", flags)
    main(["predict", "--images", "d/val/images", "--masks.folder", "alone"])
    for folder in ("runs/predictions", "alone"):
        assert sitk.ReadImage(f"{folder}/a.nii.gz").GetOrigin() == medical_volume().GetOrigin()


@pytest.mark.parametrize("recipe", ["head", "few_labels"])
def test_a_recipe_reads_its_layout_from_the_data_and_predict_resumes(recipe):
    volume = np.random.default_rng(0).random((9, 20, 24), "f4")
    labels = np.array([0, 40, 90], "u1")[(3 * volume).astype(int)]
    write_split("d", ["a.npy", "b.npy"], lambda x: np.save(x, volume), lambda x: np.save(x, labels))
    config = ["--config", str(ROOT / f"training/configs/{recipe}.yaml"), "--data.root", "d"]
    config += ["--trainer.max_steps", "1", "--trainer.accelerator", "cpu", "--data.batch_size", "1"]
    settings = main(["fit", *config]).model.hparams
    assert (settings.channels, settings.classes, settings.ndim) == (1, 3, 3)
    Path("d/train").rename("d/gone")
    Path("out").mkdir()
    Path("out/a.nii.gz").write_text("kept")
    trainer = main(["predict", *config, "--masks.folder", "out", "--masks.resume", "true"]).trainer
    assert Path("out/a.nii.gz").read_text() == "kept" and trainer.num_predict_batches == [1]
    assert set(sitk.GetArrayFromImage(sitk.ReadImage("out/b.nii.gz")).flat) <= {0, 40, 90}


def test_masks_are_laid_on_their_images():
    mirrored = sitk.Flip(medical_volume() > 0, (True, False, True))[2:, :, 1:]
    write_split(
        "d",
        ["a.nrrd"],
        lambda p: sitk.WriteImage(medical_volume(), p),
        lambda p: sitk.WriteImage(sitk.PermuteAxes(mirrored, (1, 2, 0)), p),
    )
    assert np.array_equal(Data("folder", "d", crop=[8] * 3).split("train")[0][1], VOLUME)
    with pytest.raises(ValueError, match=r"a\.nrrd: it has shape"):
        Data("folder", "d", crop=[8] * 3, match="extent").split("train")[0]


@pytest.mark.parametrize("tones", [[0, 128, 255], [(255, 255, 255), (0, 9, 255), (200, 0, 0)]])
def test_the_values_or_colours_of_classes_come_back_from_a_checkpoint(tones):
    classes, tones = MASK * (1 + (np.arange(56) > 19)), np.array(tones, "u1")
    image = Image.fromarray((100 * classes).astype("u1"))
    write_split("d", ["a.png"], image.save, Image.fromarray(tones[classes]).save)
    assert np.array_equal(Data("folder", "d", classes=3).split("val")[0][1], classes)
    with pytest.raises(ValueError, match=r"a\.png: it has label .* raise data\.classes"):
        Data("folder", "d", classes=2).split("val")[0]
    run("fit", "--data.source folder --data.root d --data.classes 3 --trainer.max_steps 2")
    main(["predict", "--images", "d/val/images", "--masks.folder", "out"])
    found = np.asarray(Image.open("out/a.png"))
    assert found.shape == tones[classes].shape
    assert (found.reshape(MASK.size, 1, -1) == tones.reshape(3, -1)).all(2).any(1).all()


def test_a_declared_shape_is_learned_stored_and_may_be_replaced():
    def parts():
        return [ndimage.label(Image.open(x), np.ones((3, 3)))[1] for x in Path("out").iterdir()]

    image, mask = torch.randn(2, 1, 32, 32), torch.zeros(2, 32, 32).long()
    model = Segmenter("alone", "unet", shape={"parts": {"1": 0}})
    plain, model.shape_weight = model.loss(image, mask), 2.0
    extra = 2 * rd.ShapePrior(parts=0).loss(model(image))
    assert extra > 0 and torch.allclose(model.loss(image, mask), plain + extra)
    run("fit", '--model.shape {"parts":1} --model.shape_weight 1 --trainer.max_steps 30')
    main(["predict", "--masks.folder", "out"])
    assert max(parts()) == 1
    main(["predict", "--masks.folder=out", "--masks.overwrite=true", '--model.shape={"parts":2}'])
    assert max(parts()) == 2


def test_png_folders_and_a_missing_mask():
    write_split("d", ["a.png", "b.png"], Image.fromarray(GREY).save, Image.fromarray(MASK).save)
    image, mask, _ = next(iter(Data("folder", "d", channels=3).train_dataloader()))
    assert torch.equal(image[:, 2] > 0, mask > 0) and mask.any()
    Path("d/train/masks/b.png").unlink()
    with pytest.raises(ValueError, match=r"b\.png has no mask"):
        Data("folder", "d").train_dataloader()


def test_pets_with_the_resnet():
    root = Path("data/oxford-iiit-pet")
    (root / "annotations/trimaps").mkdir(parents=True)
    (root / "images").mkdir()
    for index in range(3):
        Image.fromarray(GREY).save(root / f"images/cat_{index}.jpg")
        Image.fromarray(np.where(MASK, 1, 2).astype("u1")).save(
            root / f"annotations/trimaps/cat_{index}.png"
        )
    (root / "annotations/trainval.txt").write_text("".join(f"cat_{i} 1 1 1\n" for i in range(3)))
    flags = "--data.source pets --data.channels 3 --data.size 64 --data.crop [64,64]"
    data = run("fit", f"{flags} --model.backbone resnet18 --model.pretrained false").datamodule
    assert data.split("val")[0][1].float().mean() == pytest.approx(MASK.mean(), abs=0.02)


@pytest.mark.skipif("not __import__('os').environ.get('CI')", reason="downloads 47 MB")
def test_the_pretrained_encoder_loads():
    encoder = build_backbone("resnet18", channels=3, classes=1, ndim=2).features.encoder
    assert encoder.bn1.running_mean.abs().max() > 0


@pytest.fixture
def ascii_locale():
    before = locale.setlocale(locale.LC_CTYPE)
    locale.setlocale(locale.LC_CTYPE, "C")
    yield
    locale.setlocale(locale.LC_CTYPE, before)


@pytest.mark.parametrize(
    "config", sorted((ROOT / "training/configs").iterdir()), ids=lambda p: p.stem
)
@pytest.mark.untraced
def test_configs_read_the_same_with_a_bom_and_crlf(config, capsys, ascii_locale):
    text = config.read_text("utf-8")
    Path("notepad.yaml").write_text(text, "utf-8-sig", newline="\r\n")
    Path("powershell.yaml").write_text(text, "utf-16", newline="\r\n")
    printed = []
    for path in (config, "notepad.yaml", "powershell.yaml"):
        with pytest.raises(SystemExit, match="0"):
            main(["fit", "--config", str(path), "--print_config"])
        printed.append(capsys.readouterr().out)
    assert printed[0] == printed[1] == printed[2] != ""


def test_a_misspelt_key_is_named(capsys):
    Path("tiny.yaml").write_text("model: {bakbone: unet}")
    with pytest.raises(SystemExit):
        run("fit")
    assert "bakbone" in capsys.readouterr().err


@pytest.mark.untraced
@pytest.mark.untraced
def test_resume_after_a_kill():
    flags = "--trainer.max_steps 60 --trainer.limit_train_batches 5 --trainer.limit_val_batches 1"
    config, root = Path("tiny.yaml").resolve(), Path("runs").resolve()
    command = [sys.executable, "-m", "training", "fit", "--config", config, *flags.split()]
    with subprocess.Popen([*command, "--trainer.default_root_dir", root], cwd=ROOT) as process:
        while process.poll() is None and not (root / "last.ckpt").exists():
            time.sleep(0.02)
        process.kill()
    assert 0 < stored()["global_step"] < 60
    trainer = run("fit", flags).trainer
    assert trainer.ckpt_path and stored()["global_step"] == 60


DISTRIBUTED = """
import os, sys, torch
from training import callbacks, cli

def logged(path, *arguments, write=callbacks.write_mask, **options):
    print(path.name, file=open("written", "a"), flush=True)
    write(path, *arguments, **options)

callbacks.write_mask = logged
flags = "--config tiny.yaml --trainer.devices 2 --trainer.strategy ddp".split() + sys.argv[1:]
run = cli.main(["fit", *flags])
torch.save(dict(run.model.named_parameters()), f"rank{run.trainer.global_rank}.pt")
cli.main(["predict", *flags])
torch.save(cli.main(["test", *flags]).trainer.callback_metrics["test_iou"], "iou.pt")
"""


@pytest.mark.untraced
@pytest.mark.parametrize(
    ("flags", "weight"),
    [("", "layer.raw.region"), ("--model.mode head --data.outlines true", "head.layer.raw.mu")],
)
def test_two_processes(flags, weight):
    Path("run.py").write_text(DISTRIBUTED)
    python("run.py", *flags.split(), cwd=".")
    first, second = stored("rank0.pt"), stored("rank1.pt")
    assert first[f"model.{weight}"] != 0
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert sorted(Path("written").read_text().split()) == [f"shape_{i:04d}.png" for i in range(15)]
    # 15 images do not divide by two.
    alone = run("test", flags).trainer.callback_metrics["test_iou"]
    assert float(stored("iou.pt")) == pytest.approx(float(alone), abs=1e-5)


@pytest.mark.parametrize("release", ["1", "1451069"])
def test_a_checkpoint_and_config_of_a_release_still_open(release):
    stem = ROOT / f"tests/stored/recipe_{release}"
    config, checkpoint = f"{stem}.yaml", f"{stem}.ckpt"
    trainer = main(["test", "--config", config, "--ckpt_path", checkpoint]).trainer
    assert trainer.callback_metrics["test_iou"] > 0.85
    assert Segmenter.load_from_checkpoint(checkpoint, weights_only=True).mode == "both"


def test_the_lovasz_hinge_of_a_confident_mask_is_its_lost_iou():
    found, truth = (torch.rand(2, 1, 5000) < 0.3).float()
    iou = ((found * truth).sum() + 10) / (torch.maximum(found, truth).sum() + 10)
    loss = float(lovasz_hinge(1e4 * (2 * found - 1), truth))
    assert loss / 1e4 == pytest.approx(float(1 - iou), rel=1e-3)


def test_two_empty_masks_score_one():
    assert image_iou(torch.zeros(1, 4, 4).long(), torch.zeros(1, 4, 4).long(), 1) == 1
