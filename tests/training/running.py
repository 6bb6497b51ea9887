"""Running the recipes, and laying out their folders."""

from pathlib import Path

import torch

from training.cli import main

TINY = (
    "data: {size: 32, crop: [32, 32], batch_size: 4}\ntrainer: {max_steps: 3, accelerator: cpu}\n"
)


def run(command, flags=""):
    return main([command, "--config", "tiny.yaml", *flags.split()])


def stored(path="runs/last.ckpt"):
    return torch.load(path, weights_only=True)


def write_split(root, names, write_image, write_mask):
    for split in ("train", "val", "test"):
        for kind, write in (("images", write_image), ("masks", write_mask)):
            Path(root, split, kind).mkdir(parents=True)
            for name in names:
                write(f"{root}/{split}/{kind}/{name}")
