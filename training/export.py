"""Write a checkpoint's model to a file that runs without these recipes."""

import argparse
from pathlib import Path

import torch
from torch import Tensor, nn

from torch_rdlse.io import atomic

from .checkpoints import hyperparameters
from .fields import standardize
from .inference import padded
from .module import Segmenter


class Standalone(nn.Module):
    """From pixels in any units to logits, or to the maps for a start at clicks."""

    def __init__(self, segmenter: Segmenter) -> None:
        super().__init__()
        self.model, self.from_clicks = segmenter.model, segmenter.mode == "clicks"

    def forward(self, image: Tensor) -> Tensor | tuple[Tensor, Tensor]:
        outputs = padded(lambda x: self.model.both(x)[0], standardize(image))
        return self.model.maps(outputs) if self.from_clicks else outputs


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser("python -m training export", description=__doc__)
    parser.add_argument("--ckpt_path", type=Path, default=Path("runs/last.ckpt"))
    parser.add_argument("--out", type=Path, required=True, help="a .pt2 or an .onnx file")
    parser.add_argument("--size", type=int, nargs="+", required=True, help="[depth] height width")
    parser.add_argument("--overwrite", action="store_true", help="replace a file that exists")
    arguments = parser.parse_args(argv)
    out, size, settings = arguments.out, arguments.size, hyperparameters(arguments.ckpt_path)
    if out.suffix not in (".pt2", ".onnx"):
        parser.error(f"{out.name} must end in .pt2, for torch.export, or in .onnx.")
    if out.exists() and not arguments.overwrite:
        parser.error(f"{out} exists; pass --overwrite to replace it.")
    if len(size) != settings["ndim"] or min(size) < 1:
        parser.error(f"This model needs {settings['ndim']} positive numbers after --size.")
    segmenter = Segmenter(**settings)
    segmenter.load_state_dict(
        torch.load(arguments.ckpt_path, "cpu", weights_only=True)["state_dict"]
    )
    model = Standalone(segmenter).eval().requires_grad_(False)
    example = (torch.rand(1, settings["channels"], *size),)
    with atomic(out) as draft:
        if out.suffix == ".pt2":
            torch.export.save(torch.export.export(model, example), draft)
        else:
            names = ["edge", "speed"] if model.from_clicks else ["logits"]
            program = torch.onnx.export(
                model, example, input_names=["image"], output_names=names, verbose=False
            )
            program.save(draft, external_data=False)  # type: ignore[union-attr]
