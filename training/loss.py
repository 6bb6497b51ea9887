"""The loss of the recipes, which is that of ``rd.fit`` for a head."""

from torch_rdlse._training.segmentation_loss import lovasz_hinge, segmentation_loss

__all__ = ["lovasz_hinge", "segmentation_loss"]
