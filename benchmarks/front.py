"""Draws the README's picture: python -m benchmarks.front.

Neither photograph is among the textures that the refiner was trained on.
"""

import matplotlib.pyplot as plt
import skimage.data
import torch
import torch.nn.functional as F
from torch import Tensor

import torch_rdlse as rd

from .pretrained.predictions import Sample, dinov2_features
from .pretrained.tuning import RIVALS

Points = list[tuple[int, int]]
CLICKS: dict[str, tuple[Points, Points]] = {  # on the object, and off it
    "astronaut": (
        [(50, 220), (120, 220), (250, 220), (330, 80), (400, 200), (300, 300), (430, 380)],
        [(60, 40), (200, 40), (60, 120), (60, 330), (150, 410), (200, 330), (270, 480)],
    ),
    "coffee": (
        [(130, 290), (40, 290), (250, 290), (260, 120), (330, 400), (280, 355)],
        [(40, 60), (60, 520), (350, 40), (340, 550), (200, 560)],
    ),
}
_CRF = {"weight": 10, "reach": 30, "colour": 6}  # as tuned behind DINOv2 on grabcut


def logits_from_clicks(image: Tensor, inside: Points, outside: Points) -> Tensor:
    """How much more each of DINOv2's patches is like a click on the object than one off it."""
    features = F.normalize(dinov2_features(image), dim=1)[0]
    (rows, columns), (height, width) = features.shape[1:], image.shape[2:]

    def similarity(points: Points) -> Tensor:
        picked = [features[:, y * rows // height, x * columns // width] for y, x in points]
        return torch.einsum("nc,chw->nhw", torch.stack(picked), features).amax(0)

    return 10 * (similarity(inside) - similarity(outside))[None, None]


@torch.no_grad()
def main() -> None:
    figure, axes = plt.subplots(2, 3, figsize=(10, 5.9), layout="constrained", height_ratios=(3, 2))
    for row, (name, clicks) in zip(axes, CLICKS.items(), strict=True):
        photograph = getattr(skimage.data, name)()
        image = torch.tensor(photograph).movedim(2, 0)[None].float()
        logits = logits_from_clicks(image, *clicks)
        results = {
            "DINOv2, from a few clicks": F.interpolate(logits, image.shape[2:], mode="bilinear"),
            "with DenseCRF": RIVALS["DenseCRF"].run(_CRF, Sample(logits, image, image)).diff(dim=1),
            "with Refine.pretrained()": rd.Refine.pretrained()(logits, image),
        }
        for ax, (title, result) in zip(row, results.items(), strict=True):
            inside = result[0, 0, ..., None].numpy() > 0
            ax.imshow((photograph * (0.25 + 0.75 * inside) + [0, 60, 110] * ~inside).astype("u1"))
            ax.set_axis_off()
            ax.set_title(title if name == "astronaut" else "")
    figure.savefig("docs/front.jpg", dpi=100)


if __name__ == "__main__":
    main()
