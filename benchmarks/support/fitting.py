"""A bare training loop, so that every rival gets the same batches and the same schedule."""

from collections.abc import Callable, Iterator

import torch
import torch.nn.functional as F
from torch import Tensor, nn

Batch = tuple[Tensor, Tensor]  # images and labels
Loss = Callable[[Tensor, Tensor, float], Tensor]  # of a batch, and the share of training done


def at_least(crop: list[int], image: Tensor, mask: Tensor) -> Batch:
    """A sample, padded to hold a crop."""
    spare = [max(side - size, 0) for side, size in zip(crop, mask.shape, strict=True)]
    pads = [pad for after in reversed(spare) for pad in (0, after)]
    return F.pad(image, pads), F.pad(mask, pads)


def batches(
    samples: list[Batch], crop: list[int], size: int, *, flip: bool, seed: int
) -> Iterator[Batch]:
    """Random crops of ``(C, *S)`` images and ``(*S)`` labels, with a random gain and offset."""
    generator = torch.Generator().manual_seed(seed)

    def draw(count: int) -> int:
        return int(torch.randint(count, (), generator=generator))

    def one() -> Batch:
        image, labels = samples[draw(len(samples))]
        for dim, side in enumerate(crop, -len(crop)):
            first = draw(labels.shape[dim] - side + 1)
            image, labels = (x.narrow(dim, first, side) for x in (image, labels))
            if flip and draw(2):
                image, labels = image.flip(dim), labels.flip(dim)
        gain, offset = 0.15 * torch.randn(2, generator=generator)
        return image * gain.exp() + offset, labels

    while True:
        images, labels = zip(*(one() for _ in range(size)), strict=True)
        yield torch.stack(images), torch.stack(labels)


def fit(
    rates: list[tuple[nn.Module, float]], loss: Loss, source: Iterator[Batch], updates: int
) -> None:
    """AdamW with one cycle, up to each module's own rate."""
    groups = [{"params": list(module.train().parameters())} for module, _ in rates]
    optimizer = torch.optim.AdamW(groups, foreach=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, [lr for _, lr in rates], updates)
    for update in range(updates):
        optimizer.zero_grad()
        with torch.enable_grad():
            loss(*next(source), update / updates).backward()
        for group in groups:
            nn.utils.clip_grad_norm_(group["params"], 1.0, foreach=True)
        optimizer.step()
        schedule.step()
    for module, _ in rates:
        module.eval()
