"""What else one can put behind a network. Each takes (logits, image) and returns class scores."""

import itertools
from collections.abc import Callable
from functools import partial

import kornia
import numpy as np
import torch
from pydensecrf import densecrf, utils
from scipy.ndimage import gaussian_filter
from torch import Tensor, nn

from training.backbones import Backbone
from training.fields import resize
from training.module import Alone

PostProcess = Callable[[Tensor, Tensor], Tensor]


def smooth(logits: Tensor, image: Tensor, sigma: float) -> Tensor:
    sigmas = [0, 0, *[sigma] * (logits.ndim - 2)]
    return torch.from_numpy(gaussian_filter(logits.numpy(), sigmas, mode="nearest", truncate=3))


def guided(logits: Tensor, image: Tensor, size: int, eps: float) -> Tensor:
    """kornia's filter is 2D, so a volume goes slice by slice."""
    scores = logits.sigmoid() - 0.5 if logits.shape[1] == 1 else logits.softmax(1)
    guide = image.mean(1, keepdim=True)
    if logits.ndim == 4:
        return kornia.filters.guided_blur(guide, scores, size, eps)
    guide, scores = guide[0].transpose(0, 1), scores[0].transpose(0, 1)
    return kornia.filters.guided_blur(guide, scores, size, eps).transpose(0, 1)[None]


def dense_crf(logits: Tensor, image: Tensor, reach: float, colour: float, weight: float) -> Tensor:
    """Five mean-field iterations with the usual two kernels, on the image scaled to 0..255."""
    if logits.ndim == 4 and logits.shape[3] > 640 and logits.shape[2] % 5 == 0:
        # Its hash table clogs at such sizes, and takes ten times as long as with one more row.
        taller = [torch.cat([x, x[:, :, -1:]], 2) for x in (logits, image)]
        return dense_crf(taller[0], taller[1], reach, colour, weight)[:, :, :-1]
    if logits.shape[1] == 1:
        logits = torch.cat([torch.zeros_like(logits), logits], 1)
    classes, shape = logits.shape[1], tuple(logits.shape[2:])
    pixels = (255 * (image[0] - image.min()) / (image.max() - image.min() + 1e-6)).numpy()
    if len(shape) == 2:
        crf = densecrf.DenseCRF2D(shape[1], shape[0], classes)
        rgb = np.broadcast_to(pixels, (3, *shape)).transpose(1, 2, 0).astype(np.uint8, order="C")
        crf.addPairwiseGaussian(sxy=1, compat=1)
        crf.addPairwiseBilateral(sxy=reach, srgb=colour, rgbim=rgb, compat=weight)
    else:
        crf = densecrf.DenseCRF(pixels[0].size, classes)
        crf.addPairwiseEnergy(utils.create_pairwise_gaussian((1,) * 3, shape), compat=1)
        kernel = utils.create_pairwise_bilateral((reach,) * 3, colour, pixels, chdim=0)
        crf.addPairwiseEnergy(kernel, compat=weight)
    crf.setUnaryEnergy(np.ascontiguousarray(-logits.log_softmax(1)[0].flatten(1).numpy()))
    return torch.from_numpy(np.array(crf.inference(5))).view(1, classes, *shape)


GRIDS: dict[str, list[PostProcess]] = {
    "Gaussian smoothing": [partial(smooth, sigma=sigma) for sigma in (0.5, 1, 2, 4, 6)],
    "guided filter": [
        partial(guided, size=size, eps=eps)
        for size, eps in itertools.product((3, 5, 9, 15, 21), (0.003, 0.03, 0.3))
    ],
    "DenseCRF": [
        partial(dense_crf, reach=reach, colour=colour, weight=weight)
        for reach, colour, weight in (
            *((2, 20, 1), (3, 40, 4), (5, 10, 4), (5, 20, 10)),
            *((8, 20, 4), (8, 20, 10), (8, 40, 4), (20, 20, 4)),
        )
    ],
}


class ExtraConvolutions(Alone):
    """A residual head at full resolution. It sees the image, the logits and the features."""

    def __init__(self, network: Backbone, channels: int, width: int) -> None:
        super().__init__(network)
        conv = nn.Conv2d if isinstance(network.classifier, nn.Conv2d) else nn.Conv3d
        classes = network.classifier.out_channels
        self.detail = conv(channels + classes, width, 3, padding=1)
        self.context = conv(network.width, width, 1)
        self.rest = nn.Sequential(
            nn.SiLU(),
            conv(width, width, 3, padding=2, dilation=2),
            nn.SiLU(),
            conv(width, classes, 1),
        )

    def both(self, image: Tensor, *, detach: bool = False) -> tuple[Tensor, Tensor]:
        features = self.network.get_submodule("features")(image)
        logits = resize(self.network.get_submodule("classifier")(features), image)
        hidden = self.detail(torch.cat([image, torch.tanh(logits / 4)], 1))
        return logits + 4 * self.rest(hidden + resize(self.context(features), image)), logits
