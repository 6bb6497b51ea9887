"""The updates of one fold."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._evaluation.examples import device_of
from .._refiner.layer import Refine
from .constants import FIT
from .crops import Batch
from .loss import refinement_loss


def tuned_weights(
    layer: Refine, batches: Sequence[Batch], on_update: Callable[[], Any]
) -> dict[str, Tensor]:
    """The ``state_dict`` of a copy of the layer, after an update for each batch."""
    own: Any = copy.deepcopy(layer).requires_grad_()
    own.cascade.detach_features, own.cascade.orients, own.keep_topology = True, False, False
    optimizer = torch.optim.AdamW(own.parameters(), FIT.rate, (0.9, 0.98), weight_decay=0.0)
    for update, batch in enumerate(batches):
        scores, images, labels, own.spacing = batch.to(device_of(own, batch.scores))
        optimizer.zero_grad()
        unit = own._unit(scores)
        refinement_loss(own(scores, images) / unit, scores / unit, labels).backward()
        nn.utils.clip_grad_norm_(own.parameters(), FIT.max_norm)
        done = (update + 0.5) / len(batches)
        share = min(done / FIT.warm_up, (1 - done) / (1 - FIT.warm_up))
        optimizer.param_groups[0]["lr"] = FIT.rate * share
        optimizer.step()
        on_update()
    return own.state_dict()  # type: ignore[no-any-return]
