"""How long to train, and at what rate."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from .constants import FIT


def default_updates(for_a_few: int, examples: int) -> int:
    return round(for_a_few * min(max(examples / FIT.few, 1) ** 0.5, FIT.max_growth))


def minimise(
    module: nn.Module,
    loss: Callable[[int], Tensor],
    updates: int,
    rate: float,
    on_update: Callable[[], object],
) -> None:
    """Adam, with a rate that rises and then falls to zero. ``loss`` gets the update's number."""
    optimizer = torch.optim.Adam(module.parameters(), rate, (0.9, 0.98), foreach=True)
    for update in range(updates):
        optimizer.zero_grad()
        with torch.enable_grad():
            loss(update).backward()
        nn.utils.clip_grad_norm_(module.parameters(), FIT.max_norm)
        done = (update + 0.5) / updates
        optimizer.param_groups[0]["lr"] = rate * min(
            done / FIT.warm_up, (1 - done) / (1 - FIT.warm_up)
        )
        optimizer.step()
        on_update()
    optimizer.zero_grad()
