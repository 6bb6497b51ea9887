"""Labelled images, and a backbone that needs no download."""

import math

import torch

import torch_rdlse as rd


def tiny_backbone(folder, seed=0):
    """Its weights follow a formula, so that they are the same with any release of torch."""
    from transformers import Dinov2Config, Dinov2Model

    config = Dinov2Config(hidden_size=16, num_hidden_layers=3, num_attention_heads=2, mlp_ratio=1)
    network = Dinov2Model(config)
    for name, weight in network.named_parameters():
        if weight.ndim > 1:
            steps = torch.arange(weight.numel(), dtype=torch.float64) + len(name) + seed
            weight.data = (0.05 + seed / 99) * torch.sin(steps**2 * math.e).view_as(weight).float()
    network.save_pretrained(folder)
    return str(folder)


def scene(seed, shape=(40, 48), classes=2):
    """A noisy image of a ball, whose right half is brighter if it is a class of its own."""
    generator = torch.Generator().manual_seed(seed)
    centre = torch.tensor(shape) * (0.4 + 0.2 * torch.rand(len(shape), generator=generator))
    labels = (rd.disk(shape, centre.tolist(), min(shape) / 3) > 0).long()
    labels = labels * (1 + (classes > 2) * (torch.arange(shape[-1]) > centre[-1]))
    image = 100 * labels + 15 * torch.randn(shape, generator=generator)
    return image[None, None], labels[None]
