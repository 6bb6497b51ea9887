"""A mask with its level set."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Generic

import numpy as np

from .. import _checks
from .._arrays import Array, to_numpy
from .._labels import level_sets
from .outlines import contours, surface


@dataclass(frozen=True)
class Segmentation(Generic[Array]):
    """The result of a solver or of :func:`refine_mask`: of tensors if it was given one.

    From :func:`segment_batch`, each field but the last two has a leading batch axis.

    Attributes:
        mask: ``(*S)``. It is Boolean, or holds labels where there are phases, strokes or instances.
        phi: ``(*S)``, the level set in float32, positive inside. With K phases or labels of
            strokes, it is ``(K, *S)``.
        steps: The iterations that ran.
        converged: Whether the contour came to rest within ``max_steps``.
        backend: ``"fused"`` or ``"torch"``.
        notice: If a contour has vanished or flooded the image, or :func:`refine_mask` has changed
            next to nothing: a text that says so, and names the options to change. Otherwise None.
            From :func:`segment_batch`, a tuple with one for each sample, or None if none has any.
    """

    mask: Array
    phi: Array
    steps: int | Array
    converged: bool | Array
    backend: str
    notice: Any = field(default=None, kw_only=True)

    def contours(
        self, *, spacing: _checks.Spacing = None, tolerance: float = 0.0
    ) -> dict[Any, list[np.ndarray]]:
        """The sub-pixel outlines of an image's labels. The options are those of :func:`contours`.

        Returns:
            For each label but 0, its closed lines. A Boolean mask has the label ``True``.

        Raises:
            ValueError: If the mask has not 2 axes.
        """
        return {
            label: [x + corner for x in contours(phi, spacing=spacing, tolerance=tolerance)]
            for label, phi, corner in self._level_sets(2, spacing)
        }

    def surfaces(
        self, *, spacing: _checks.Spacing = None, tolerance: float = 0.0
    ) -> dict[Any, tuple[np.ndarray, np.ndarray]]:
        """The closed meshes of a volume's labels. The options are those of :func:`surface`.

        Returns:
            For each label but 0, its vertices and triangles.

        Raises:
            ValueError: If the mask has not 3 axes.
        """
        meshes = {}
        for label, phi, corner in self._level_sets(3, spacing):
            vertices, faces = surface(phi, spacing=spacing, tolerance=tolerance)
            meshes[label] = vertices + corner, faces
        return meshes

    def _level_sets(
        self, ndim: int, spacing: _checks.Spacing
    ) -> Iterator[tuple[Any, np.ndarray, np.ndarray]]:
        if self.mask.ndim != ndim or np.ndim(self.steps):
            raise ValueError(
                f"The mask has shape {tuple(self.mask.shape)}. Use contours for one image and "
                "surfaces for one volume."
            )
        for label, phi, corner in level_sets(to_numpy(self.mask), to_numpy(self.phi)):
            yield label, phi, np.multiply(corner, _checks.spacing(spacing, ndim))
