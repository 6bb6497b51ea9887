"""Convolutions in front of the plain solver, trained through it."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .. import _checks
from .._equation.models import ChanVese
from .._evolution.layer import RDLSE
from .._margins import margins
from .._runtime.mode import mode_of
from .._runtime.sizes import for_any_size
from .grids import Grid
from .guide import standardized
from .logits import Logits

_DILATIONS = {2: (1, 2, 4, 8, 1), 3: (1, 2, 4, 1)}
_SURE = 6.0  # a logit. The solver's gate is all but shut there.


def default_solver(spacing: _checks.Spacing = None) -> RDLSE:
    learned = ("mu", "lambda1", "lambda2", "dt2")
    return RDLSE(ChanVese(window=15), steps=10, spacing=spacing, learn=learned)


class LevelSetHead(nn.Module):
    """From a network's coarse logits and the image to logits at full resolution.

    A few convolutions read both. For each class they predict the start φ₀, and the image that its
    contour sees. :class:`RDLSE` evolves φ₀ on that image, and gradients flow through every step.
    Before training, it is the solver alone, started from the logits.

    Args:
        in_channels: The image's channels.
        classes: The logits' channels; 1 is one mask.
        ndim: 2 or 3.
        width: The channels of the convolutions.
        layer: The solver. The default takes 10 steps of a local :class:`ChanVese`, and learns
            its weights and ``dt2``. Pass your own for another model, or for a ``spacing``.
        standardize: Give each image zero mean and unit variance. Turn it off if you do that
            yourself, before you cut crops or tiles.

    Raises:
        ValueError: If ``ndim`` is not 2 or 3, or a count is below 1.
        TypeError: If ``layer`` is no :class:`RDLSE`.

    References:
        :ref:`Zhang et al. <zhang>`, Algorithm 1, on the model of :ref:`Chan and Vese <chan-vese>`.

    Example:
        >>> import torch, torch_rdlse as rd
        >>> head = rd.LevelSetHead(in_channels=3, classes=1)
        >>> head(torch.randn(2, 1, 4, 4), torch.rand(2, 3, 56, 56)).shape
        torch.Size([2, 1, 56, 56])
    """

    def __init__(
        self,
        in_channels: int,
        classes: int = 1,
        *,
        ndim: int = 2,
        width: int = 16,
        layer: RDLSE | None = None,
        standardize: bool = True,
    ) -> None:
        super().__init__()
        _checks.choice("ndim", ndim, (2, 3))
        for name, count in (("in_channels", in_channels), ("classes", classes), ("width", width)):
            _checks.count(name, count, minimum=1)
        if not isinstance(layer, RDLSE | None):
            raise TypeError(f"layer must be an RDLSE; got {type(layer).__name__}.")
        self.in_channels, self.classes, self.ndim = in_channels, classes, ndim
        self.standardize = standardize
        conv = nn.Conv2d if ndim == 2 else nn.Conv3d
        self.stem = conv(in_channels + classes, width, 3, padding=1)
        self.blocks = nn.ModuleList(
            conv(width, width, 3, padding=step, dilation=step) for step in _DILATIONS[ndim]
        )
        self.start, self.guide = conv(width, classes, 1), conv(width, classes * in_channels, 1)
        for parameter in (*self.start.parameters(), *self.guide.parameters()):
            nn.init.zeros_(parameter)
        self.layer = layer or default_solver()

    def forward(self, logits: Tensor, image: Tensor) -> Tensor:
        """Predict the start and the guide, and evolve each class's contour.

        Args:
            logits: ``(B, K, *S')``, on the image's grid or a coarser one.
            image: ``(B, C, *S)``.

        Returns:
            Logits ``(B, K, *S)``, in the dtype of ``logits``. They are the final level sets.

        Raises:
            ValueError: If the channels, classes or axes are not those that it was built with, or,
                on the CPU, a logit is NaN.
        """
        self._check(logits, image)
        with for_any_size(image):
            return self._refined(logits, image)

    def _refined(self, logits: Tensor, image: Tensor) -> Tensor:
        grid = Grid(image[:, :1].to(self.stem.weight.dtype), mode_of(image))
        given = Logits(logits, grid)
        image = grid.field("image", standardized(image) if self.standardize else image)
        phi = margins(given.scores()).clamp(-_SURE, _SURE)

        layout = torch.channels_last if self.ndim == 2 else torch.channels_last_3d  # it is faster
        hidden = self.stem(torch.cat([image, phi / _SURE], 1).contiguous(memory_format=layout))
        for block in self.blocks:
            hidden = hidden + block(F.silu(hidden))
        hidden = F.silu(hidden)

        start = phi + self.start(hidden)
        guides = image[:, None] + self.guide(hidden).unflatten(1, (self.classes, -1))
        guides = guides / (2 * self.in_channels) ** 0.5  # nearer to the contrast that a model suits
        # Each class is a sample of its own to the solver.
        phi = self.layer(start.flatten(0, 1)[:, None], guides.flatten(0, 1))
        return given.join(phi.reshape(start.shape), None)

    def _check(self, logits: Any, image: Any) -> None:
        _checks.batch("logits", logits)
        _checks.batch("image", image)
        found = (image.shape[1], logits.shape[1], image.ndim - 2)
        if found != (built := (self.in_channels, self.classes, self.ndim)):
            raise ValueError(
                f"(in_channels, classes, ndim) is {found} here, but the head was built with "
                f"{built}; build it with these."
            )
