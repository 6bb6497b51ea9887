"""Remakes the weights of ``Refine.pretrained()``. A run that was stopped resumes."""

import argparse
from pathlib import Path

import torch

from .recipe import UPDATES, start, train


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/pretrained.pt"))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--updates", type=int, default=UPDATES)
    parser.add_argument("--from-scratch", action="store_true", help="and not from version 2")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing --out")
    arguments = parser.parse_args(argv)
    if arguments.out.exists() and not arguments.overwrite:
        parser.error(f"{arguments.out} exists; pass --overwrite to replace it.")
    layer = start()
    if arguments.from_scratch:
        torch.manual_seed(arguments.seed)
        layer.reset_parameters()
    checkpoint = arguments.out.with_name(f"{arguments.out.name}.unfinished")
    try:
        train(layer, seed=arguments.seed, updates=arguments.updates, checkpoint=checkpoint)
    except FileExistsError as error:
        parser.error(str(error))
    layer.save(arguments.out)
    checkpoint.unlink(missing_ok=True)


if __name__ == "__main__":
    main()
