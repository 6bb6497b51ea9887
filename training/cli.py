"""The command line of the recipes: LightningCLI with this project's defaults."""

import codecs
from pathlib import Path
from typing import Any

from jsonargparse import Namespace
from lightning.pytorch.callbacks import ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from .callbacks import MaskWriter, Overlays
from .checkpoints import SafeCheckpoints, hyperparameters
from .data import Data
from .layout import Layout, layout_of
from .module import Segmenter

TRAINER_DEFAULTS: dict[str, Any] = {"gradient_clip_val": 1.0}

_SIDES = {2: 96, 3: 32}  # of the crops, where the config's are for the other dimension


def _or_one(count: int | None) -> int:
    return count or 1


class UnicodeParser(LightningArgumentParser):
    """Reads a config as UTF-8, or as UTF-16 if its byte-order mark says so, in any locale."""

    def parse_path(self, path: Any, *args: Any, **kwargs: Any) -> Any:
        content = Path(path).read_bytes()
        wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        try:
            text = content.decode("utf-16" if wide else "utf-8-sig")
        except UnicodeDecodeError:
            self.error(f"{path} is not UTF-8 text; save it as UTF-8.")
        return self.parse_string(text, str(path), *args, **kwargs)


class RecipeCLI(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.link_arguments("data.channels", "model.channels", compute_fn=_or_one)
        parser.link_arguments("data.classes", "model.classes", compute_fn=_or_one)
        parser.link_arguments("data.crop", "model.ndim", compute_fn=len)
        parser.link_arguments("data.scribbles", "model.scribbles")
        parser.link_arguments("data.instances", "model.instances")
        parser.add_lightning_class_args(MaskWriter, "masks")
        parser.add_argument("--images", type=str | None, help="For predict: a folder of images.")
        parser.add_argument("--clicks", type=str | None, help="For predict: masks of their clicks.")

    def _parse_ckpt_path(self) -> None:
        """Predicting takes the model, and the images' layout, from the checkpoint."""
        config = self.config[self.config.subcommand]
        if self.config.subcommand != "predict":
            return super()._parse_ckpt_path()
        last = Path(config.trainer.default_root_dir or "runs") / "last.ckpt"
        settings = hyperparameters(Path(config.ckpt_path or last))
        settings["shape"] = config.model.shape or settings.get("shape")
        config.model.update(Namespace(settings))
        config.data.channels, config.data.classes = settings["channels"], settings["classes"]
        if len(config.data.crop) != settings["ndim"]:
            config.data.crop = [64] * settings["ndim"]
        if config.images:
            config.data.predict_from, config.masks.keep_format = config.images, True
        config.data.instances = settings.get("instances", False)
        config.data.clicks_from = config.clicks or config.data.clicks_from
        if settings["mode"] == "clicks" and not config.data.clicks_from:
            raise SystemExit("error: this model starts from clicks; pass --clicks DIR.")
        if settings["mode"] != "clicks" and config.data.clicks_from:
            raise SystemExit("error: this model takes no clicks; train one with clicks.yaml.")

    def before_instantiate_classes(self) -> None:
        """What the config leaves open comes from the run's checkpoint, or else from the data."""
        config = self.config[self.config.subcommand]
        data, root = config.data, Path(config.data.root)
        last = Path(
            config.ckpt_path or Path(config.trainer.default_root_dir or "runs", "last.ckpt")
        )
        if last.is_file():
            found = Layout(*map(hyperparameters(last).get, Layout._fields))  # type: ignore[arg-type]
        elif data.source == "folder" and (root / "train").is_dir():
            found = layout_of(root, data)
        else:
            found = Layout(3 if data.source == "pets" else 1, 1, len(data.crop))
        data.channels, data.classes = data.channels or found.channels, data.classes or found.classes
        if len(data.crop) != found.ndim:
            data.crop = [_SIDES[found.ndim]] * found.ndim
        layout = Layout(data.channels, data.classes, found.ndim)
        config.model.update(Namespace(layout._asdict()))

    def instantiate_trainer(self, **kwargs: Any) -> Any:
        settings = self.config_init[self.subcommand].trainer
        root = Path(settings.default_root_dir or "runs")
        self.last = root / "last.ckpt"
        # Lightning would save only after a validation, which the run need not end with.
        saver = ModelCheckpoint(
            root, "last", enable_version_counter=False, save_on_train_epoch_end=True
        )
        self.trainer_defaults["callbacks"] = [Overlays(), saver]
        if settings.enable_progress_bar is not False:
            self.trainer_defaults["callbacks"].append(TQDMProgressBar())
        plugins = settings.plugins or []
        plugins = [SafeCheckpoints(), *(plugins if isinstance(plugins, list) else [plugins])]
        return super().instantiate_trainer(**kwargs, plugins=plugins, default_root_dir=root)

    def _prepare_subcommand_kwargs(self, subcommand: str) -> dict[str, Any]:
        """Every command goes on from the run's last checkpoint, unless it is given another."""
        kwargs = super()._prepare_subcommand_kwargs(subcommand)
        if not kwargs.get("ckpt_path") and self.last.exists():
            kwargs["ckpt_path"] = self.last
        if not kwargs.get("ckpt_path") and subcommand != "fit":
            raise SystemExit(f"error: {self.last} is missing; run fit first, or pass --ckpt_path.")
        return kwargs


def main(argv: list[str] | None = None) -> RecipeCLI:
    return RecipeCLI(
        Segmenter,
        Data,
        args=argv,
        parser_class=UnicodeParser,
        trainer_defaults=dict(TRAINER_DEFAULTS),
        seed_everything_default=0,
        parser_kwargs={"epilog": "To write a model to a file: python -m training export --help"},
    )
