"""Draws the README's picture: python -m benchmarks.front."""

import matplotlib.pyplot as plt
import skimage.data
import torch
import torch.nn.functional as F

import torch_rdlse as rd
from torch_rdlse import viz


def main() -> None:
    torch.manual_seed(0)
    coins = skimage.data.coins()
    horse = torch.tensor(~skimage.data.horse()[::2, ::2][:160]).float()[None, None]
    image, coarse = horse + 0.15 * torch.randn_like(horse), 4 * (F.avg_pool2d(horse, 8) - 0.5)
    panels = {
        "segment(coins, GAC(balloon=-0.3))": (coins, rd.segment(coins, rd.GAC(balloon=-0.3)).phi),
        "logits of stride 8": (image, F.interpolate(coarse, scale_factor=8, mode="bilinear")),
        "after Refine()": (image, rd.Refine()(coarse, image)),
    }
    figure, axes = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
    for ax, (title, panel) in zip(axes, panels.items(), strict=True):
        viz.plot_contours(*panel, ax=ax).set_title(title)
    figure.savefig("docs/front.png", dpi=80)


if __name__ == "__main__":
    main()
