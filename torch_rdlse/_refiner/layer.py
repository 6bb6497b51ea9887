"""The drop-in layer after a segmentation network."""

import copy
import os
import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor, nn

from .. import _checks
from .._equation.models import Weight
from .._evolution.backends import BACKENDS, with_backend
from .._evolution.bounded import bounded, bounded_weight
from .._evolution.onnx import ForOnnx
from .._evolution.problem import full_precision
from .._margins import Ranking
from .._runtime.fallback import with_fallback
from .._runtime.literals import literal
from .._runtime.mode import Mode, exporting_to_onnx, mode_of
from .._runtime.sizes import for_any_size
from .call import Call
from .grids import Grid
from .guide import Guide, read_guide, screen
from .instances import Options, refine_instances
from .learned.constants import LEARNED
from .learned.local_scale import Winners, local_scale
from .learned.refiner import LearnedRefiner
from .learned.weights import load_cascade, shipped
from .logits import Logits
from .refiner import Refiner
from .windowed.refiner import WindowedRefiner

_LEARNABLE = ("region", "mu", "caution", "diffusion", "noise", "sharpen")
_SINCE_FORMAT_1 = dict.fromkeys(("multilabel", "align_corners", "keep_topology", "as_is"), False)


class Refine(nn.Module):
    """Moves a network's boundaries onto the image's: logits in, logits out, in 2D or 3D.

    :meth:`pretrained` gives the better masks. This constructor gives a faster layer with six
    weights, in which each class's margin over its best rival is a level set that evolves by::

        φ_t = δ(φ) · (mu · div(g n) + g · (speed + region · R)) − V·∇φ

    R in [−1, 1] is a Chan-Vese force with windowed means, divided by the local contrast. It
    fades where the two sides do not differ clearly, so the network keeps the last word there.

    Args:
        steps: The number of iterations. The means and the classes' competition are refreshed
            after every ten. More steps move the boundary further.
        region: Raising it trusts the image more, and the network less.
        mu: Raising it smooths the boundary.
        caution: The local contrast² / variance at which the image gets half of its say. Lowering
            it lets fainter boundaries, and more texture, move the contour.
        diffusion: Δt₂ as a share of its limit, from 0 to 1. Raising it smooths all of φ, which
            removes stray parts, and thin ones.
        noise: A floor on the local variance, as a share of the whole image's. Raising it weakens
            the image's say wherever the contrast is low.
        sharpen: The amount of unsharp masking before the means are compared. Raising it draws
            the boundary to the steepest slope, and helps dim objects beside bright ones.
        window: The side of the box for the means, in pixels along the finest axis.
        spacing: The pixel size along each axis. Only the ratios matter.
        learn: Which of the six weights above become bounded parameters, by name.
        backend: ``"fused"``, ``"torch"``, or ``"auto"`` for fused wherever it can serve.
        multilabel: Take each channel for a sigmoid of its own, so that masks may overlap.
        align_corners: Interpolate as a network does that was trained with this option.
        keep_topology: Keep the components, holes and handles of the network's masks, for each
            class but 0. That runs on the host, so such a layer cannot be exported.
        as_is: Take the image as it is. By default, hot pixels and flat padding that lie far
            outside its range are clipped, so that they do not set its scale.

    Raises:
        ValueError: If a weight is negative, ``diffusion`` is above 1, ``window`` is even, or a
            name is unknown.

    References:
        :ref:`Zhang et al. <zhang>`, Algorithm 1, with a local form of the force of
        :ref:`Chan and Vese <chan-vese>`. :ref:`Han et al. <han>` for ``keep_topology``.

    Example:
        >>> import torch, torch_rdlse as rd
        >>> image = (rd.disk((64, 64), radius=14) > 0).float()[None, None]
        >>> coarse = rd.disk((8, 8), radius=2)[None, None] * 4
        >>> torch.equal(rd.Refine()(coarse, image) > 0, image > 0)
        True
    """

    capacity: float | None = None  # of a pretrained layer, like the next
    new_holes = False
    estimated_gain: float | None = None  # of one that :func:`fit` gave

    def __init__(
        self,
        *,
        steps: int = 10,
        region: float = 7.0,
        mu: float = 0.8,
        caution: float = 5.0,
        diffusion: float = 0.06,
        noise: float = 0.02,
        sharpen: float = 0.0,
        window: int = 19,
        spacing: _checks.Spacing = None,
        learn: str | Sequence[str] = (),
        backend: str = "auto",
        multilabel: bool = False,
        align_corners: bool = False,
        keep_topology: bool = False,
        as_is: bool = False,
    ) -> None:
        super().__init__()
        _checks.count("steps", steps)
        _checks.number("region", region, minimum=0)
        _checks.number("mu", mu, minimum=0)
        _checks.number("caution", caution, minimum=0)
        _checks.number("diffusion", diffusion, minimum=0)
        if diffusion > 1:
            raise ValueError(f"diffusion={diffusion} is unstable; it must be at most 1.")
        _checks.positive("noise", noise)
        _checks.number("sharpen", sharpen, minimum=0)
        _checks.odd("window", window)
        _checks.choice("backend", backend, BACKENDS)
        self.steps, self.region, self.mu, self.window = steps, region, mu, window
        self.caution, self.diffusion, self.noise, self.sharpen = caution, diffusion, noise, sharpen
        self.spacing, self.backend = _checks.stored_spacing(spacing), backend
        self.multilabel, self.align_corners = bool(multilabel), bool(align_corners)
        self.keep_topology, self.as_is = bool(keep_topology), bool(as_is)
        self.raw = nn.ParameterDict()
        self._mark_place()
        for name in (learn,) if isinstance(learn, str) else learn:
            _checks.choice("A name in learn", name, _LEARNABLE)
            self.raw[name] = nn.Parameter(torch.zeros(()))

    @classmethod
    def pretrained(
        cls,
        path: str | os.PathLike[str] | None = None,
        *,
        version: int | None = None,
        spacing: _checks.Spacing = None,
        backend: str = "auto",
        multilabel: bool = False,
        align_corners: bool = False,
        keep_topology: bool = False,
        as_is: bool = False,
        capacity: float | None = None,
        new_holes: bool = False,
    ) -> "Refine":
        """A refiner with nothing to tune, for any channels, classes and stride, in 2D or 3D.

        Near each contour, the local colour densities of both sides give forces. A small network
        weighs them and predicts the edge indicator, and RD-LSE moves the contour, first on coarse
        grids and last on the image's. The contour moves as a front, and as far as the logits around
        each object call for. It was trained on generated scenes, and can be fine-tuned.

        The layer's attributes ``region`` and ``mu``, which are 1, multiply the force and the
        smoothing that the network predicts; so do a call's, in their place, and its ``edge``.
        Its ``caution``, 1.3, sets the size below which a change is mostly taken back, against the
        typical margin. That size is greater where a mask would shrink, or the logits are at full
        resolution. Raise it to leave more as it is; at 0 every change is made. It has no
        ``diffusion``, ``noise``, ``sharpen`` or ``window``, and setting one gives a warning.

        Args:
            path: A file from :meth:`save`. The default is the weights that ship with the package.
            version: Which of those, 1 to 3. The default is the latest; name one to fix its results.
                Versions 1 and 2 can erase small or thin objects, and open holes.
            new_holes: Let holes open away from the contour, as in lace or between spokes.
            capacity: For CUDA graphs, and for exports that must have fixed shapes: the most pixels
                near contours, over all classes, as a share of the images' pixels. If there are
                more, the whole result is NaN. With none, a CUDA graph visits every pixel. Eager
                calls ignore it.
            spacing: As for the constructor, like the other options.

        Returns:
            A :class:`Refine`, which is called like any other.

        Raises:
            ValueError: If the file is damaged, holds no refiner, or is of a later format; or if
                ``version`` is unknown, or comes with a ``path``.
            OSError: If it cannot be opened.
        """
        if path is not None and version is not None:
            raise ValueError("A file has a version of its own; pass path or version, not both.")
        if capacity is not None:
            _checks.positive("capacity", capacity)
        layer = cls(
            steps=LEARNED.steps,
            region=1.0,
            mu=1.0,
            caution=LEARNED.caution,
            spacing=spacing,
            backend=backend,
            multilabel=multilabel,
            align_corners=align_corners,
            keep_topology=keep_topology,
        )
        layer.cascade = load_cascade(shipped(version) if path is None else path)
        layer.capacity, layer.as_is, layer.new_holes = capacity, bool(as_is), bool(new_holes)
        return layer

    @property
    def reach(self) -> float | None:
        """If :func:`fit` tuned it on label maps, how many pixels their outlines were off.

        :func:`refine_mask` takes that in place of its own estimate. It is stored with the weights.
        """
        pixels = getattr(self._modules.get("cascade"), "reach", None)
        return None if pixels is None else float(pixels)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the weights of a :meth:`pretrained` layer, for ``Refine.pretrained(path)``.

        The file appears whole or not at all. It holds no options, nor attributes like ``caution``.

        Raises:
            TypeError: If the layer is not a pretrained one. Save its ``state_dict`` instead.
        """
        self._refiner().save(path)

    def reset_parameters(self) -> None:
        """Forget all training, a pretrained layer's too, in order to train from scratch."""
        for raw in self.raw.values():
            nn.init.zeros_(raw)
        self._refiner().reset_parameters()

    def _refiner(self) -> Refiner:
        """What does the work, with the present settings. The layer only holds them."""
        cascade: Any = self._modules.get("cascade")
        if cascade is None:
            return WindowedRefiner(steps=self.steps, window=self.window, **self.weights())
        return LearnedRefiner(
            cascade, self.region, self.mu, self.caution, self.capacity, self.new_holes
        )

    def __setattr__(self, name: str, value: Any) -> None:
        is_setting = name in WindowedRefiner._fields and "cascade" in vars(self).get("_modules", ())
        if is_setting and name not in (settings := self._refiner().settings()):
            message = f"A pretrained layer ignores {name}; it has {', '.join(settings)}."
            warnings.warn(message, stacklevel=2)
        super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(_SINCE_FORMAT_1 | state)
        if "_place" not in self._buffers:
            self._mark_place()

    def _mark_place(self) -> None:
        """Dask's blocks go to the layer's device, which it must know without parameters too."""
        self.register_buffer("_place", torch.empty(0), persistent=False)

    def weights(self) -> dict[str, Weight]:
        """The weights that have an effect, learned or not.

        Those are the constructor's six, or a pretrained layer's ``region``, ``mu`` and ``caution``.

        Returns:
            For each name a number, or a scalar tensor if it is learned.
        """
        names = self._refiner().settings() if "cascade" in self._modules else _LEARNABLE
        return {name: self._weight(name) for name in names if name in _LEARNABLE}

    def _weight(self, name: str) -> Weight:
        start = getattr(self, name)
        if name not in self.raw:
            return start
        raw = self.raw[name].to(_checks.working_dtype(self.raw[name]))
        if name == "diffusion":
            return bounded(raw, start, 0.0, 1.0)
        if name == "noise":  # it is a divisor
            return bounded(raw, start, start / 8, 8 * start)
        return bounded_weight(raw, start, signed=False)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={getattr(self, name)}" for name in self._refiner().settings())

    def forward(
        self,
        logits: Tensor,
        image: Tensor,
        *,
        roi: Tensor | None = None,
        features: Tensor | None = None,
        edge: Tensor | None = None,
        velocity: Tensor | None = None,
        region: Weight | None = None,
        mu: Weight | None = None,
        speed: Weight | None = None,
        bias: Weight | None = None,
    ) -> Tensor:
        """Refine. Every map may be coarser than the image, and is then interpolated.

        Given Dask arrays for ``logits``, ``image`` and ``roi``, it reads them twice for their
        statistics, and returns a lazy Dask array that is refined block by block.

        Args:
            logits: ``(B, K, *S')``. K = 1 is binary; K > 1 is softmax classes. A logit of
                −inf, or the lowest float, forbids its class there.
            image: ``(B, C, *S)``, in any normalisation.
            roi: ``(B, 1, *S)``, true where to work. Elsewhere, and where the image is NaN, the
                image is not read and the logits stay the network's.
            features: ``(B, F, *S')``, on which the means are taken in place of the image.
            edge: An edge indicator in [0, 1], ``(B, 1 or K, *S')``.
            velocity: ``(B, len(S), *S')``: how far to carry the boundary in ten steps, in pixels.
            region: In place of the layer's own: a scalar, ``(B,)`` or ``(B, 1 or K, *S')``.
            mu: Likewise.
            speed: Likewise; positive grows a class. It is 0 by default.
            bias: Likewise; it moves the intensity at which R changes sign, which is otherwise
                midway between the means. 3 moves it about all the way to the outside's mean.

        Returns:
            Logits of shape ``(B, K, *S)`` and the dtype of ``logits``.

        Raises:
            ValueError: If a map is finer than the image, a batch size or device differs, or, on
                the CPU, the logits hold NaN or +inf.
            TypeError: If the logits are not floats, or Dask arrays come with other maps.
            RuntimeError: If ``backend="fused"`` cannot serve, or ``keep_topology`` is exported.
        """
        given: Any = {"region": region, "mu": mu, "speed": speed, "bias": bias, "edge": edge}
        if hasattr(logits, "__dask_graph__") or hasattr(image, "__dask_graph__"):
            if any(x is not None for x in (features, velocity, *given.values())):
                raise TypeError("With Dask arrays, a refiner takes only logits, image and roi.")
            return self._blockwise(logits, image, roi)
        _checks.batch("logits", logits)
        _checks.batch("image", image)
        like = literal(0.0, logits, _checks.working_dtype(logits))
        like = like.expand(image.shape[0], 1, *image.shape[2:])
        grid = Grid(like, mode_of(logits), self.align_corners)
        with self._context(logits), for_any_size(image):
            findings = screen(logits, image, grid)
            prediction = Logits(
                logits, grid, multilabel=self.multilabel, forbids=findings.forbidden
            )
            guide = read_guide(image, features, roi, grid, findings, as_is=self.as_is)
            return self._finish(prediction, guide, velocity=velocity, **given)

    def _context(self, logits: Tensor) -> AbstractContextManager[Any]:
        slow_to_export = "cascade" in self._modules and exporting_to_onnx()
        if slow_to_export and not torch.is_autocast_enabled(logits.device.type):
            return ForOnnx()
        return full_precision(logits.device)

    def _finish(
        self,
        prediction: Logits,
        guide: Guide,
        scale: Any = None,
        velocity: Tensor | None = None,
        **given: Weight | None,
    ) -> Tensor:
        """The refined logits. A chunk is given the whole image's ``scale``."""
        grid, classes, ndim = prediction.grid, prediction.given.shape[1], guide.pixels.ndim - 2
        refiner = self._refiner()
        weights = refiner.maps({name: x for name, x in given.items() if x is not None})
        maps = {name: grid.weight(name, x, classes) for name, x in weights.items()}
        if velocity is not None:
            maps["velocity"] = grid.field("velocity", velocity, channels=ndim)
        spacing = _checks.relative_spacing(self.spacing, ndim)

        def scores(mode: Mode) -> Tensor:
            return refiner.refine(prediction, Call(guide, maps, spacing, self.steps, mode, scale))

        pixels = classes * grid.like.numel()
        group = refiner.kernel_group(prediction.given)
        mode = with_backend(grid.mode, self.backend, group=group, pixels=pixels)
        refined = prediction.join(with_fallback(mode, scores), guide.valid)
        return prediction.with_own_topology(refined) if self.keep_topology else refined

    def _blockwise(self, logits: Any, image: Any, roi: Any) -> Any:
        from .blockwise import Layer, refine_blockwise

        if self.keep_topology:
            raise ValueError("keep_topology needs the whole image; pass tensors, or turn it off.")
        _checks.batch("image", torch.empty(image.shape, device="meta"))
        frozen = copy.deepcopy(self)  # the result is lazy, and must not follow later changes
        with torch.no_grad():
            refiner = frozen._refiner()
        device = next(self.parameters(), self.get_buffer("_place")).device
        spacing = _checks.relative_spacing(self.spacing, image.ndim - 2)
        layer = Layer(
            refiner,
            frozen._finish,
            device,
            spacing,
            self.align_corners,
            self.multilabel,
            self.as_is,
        )
        return refine_blockwise(layer, logits, image, roi)

    @torch.no_grad()
    def instances(
        self,
        objects: Tensor,
        image: Tensor,
        *,
        roi: Tensor | None = None,
        boxes: Tensor | None = None,
        as_labels: bool = False,
    ) -> Tensor:
        """Refine the outlines of separate objects. The same objects come out, with no gradient.

        Each stays within 6 pixels of its bounding box, or within 2 of its own grid's if those are
        larger. A stack's objects are refined in windows around them, so small ones cost little.

        Args:
            objects: Integer labels ``(B, *S)``, as from Cellpose or StarDist, with 0 for
                background. Or, for one image, a stack ``(N, 1, *S')`` on any grid, whose objects
                may overlap: masks, probabilities, or logits as from SAM. It counts as logits if
                any value lies outside [0, 1].
            image: ``(B, C, *S)``.
            roi: As for :meth:`forward`.
            boxes: ``(N, 4)`` as ``(x0, y0, x1, y1)`` in the image's pixels, if each object's grid
                covers its box and not the image, as in Mask R-CNN's head. In 3D, z follows y.
            as_labels: Return a stack as ``(1, *S)`` labels, and so hold no plane for each object.
                Object k has the label k + 1. Where several overlap, the highest logit wins.

        Returns:
            Labels of the shape and dtype of ``objects``; or a stack ``(N, 1, *S)`` of that dtype,
            which holds masks, probabilities or logits as ``objects`` does.

        Raises:
            ValueError: If ``objects`` has neither form or holds NaN, labels are negative,
                ``boxes`` does not go with the stack, or the layer is ``multilabel``.
        """
        _checks.batch("image", image)
        if self.multilabel:
            raise ValueError(
                "instances needs a layer without multilabel; a stack may overlap anyway."
            )
        spacing = _checks.relative_spacing(self.spacing, image.ndim - 2)
        options = Options(spacing, self.align_corners, self._is_local(), boxes, as_labels)
        return refine_instances(self, objects, image, roi, options)

    def _unit(self, logits: Tensor) -> Tensor | float:
        """What a pretrained layer divides these full-size logits by, where that is local."""
        if not self._is_local():
            return 1.0
        spacing = _checks.relative_spacing(self.spacing, logits.ndim - 2)
        return local_scale(Winners.of(Ranking.of(logits)), None, spacing, mode_of(logits)).unit

    def _is_local(self) -> bool:
        """Whether it refines each object as it would that object alone."""
        cascade: Any = self._modules.get("cascade")
        return cascade is not None and cascade.design.local
