"""An emulated accelerator, whose tensors hold CPU ones. It counts launches and waits.

It refuses what MPS refuses in torch 2.9.1, the oldest that is supported, and what CUDA refuses
under ``use_deterministic_algorithms``. Importing it takes up torch's one slot for a private device
for good, so do that in a process of its own.
"""

from collections import Counter
from typing import Any

import torch
from torch import Tensor
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map

NAME = "emulated"
_MODULE: Any = backend_registration._DummyBackendModule()
_MODULE.get_amp_supported_dtype = lambda: [torch.float16]  # a checkpoint asks
backend_registration._setup_privateuseone_for_python_backend(NAME, _MODULE)
DEVICE = torch.device(NAME, 0)
torch._C._set_only_lift_cpu_tensors(True)  # or torch.tensor would go round the dispatcher

_NOT_ON_MPS = """_embedding_bag _embedding_bag_forward_only _embedding_bag_backward unique_dim
    kthvalue mode linalg_eig linalg_eigh _linalg_eigh linalg_qr linalg_lstsq nonzero_static
    _adaptive_avg_pool3d _adaptive_avg_pool3d_backward adaptive_max_pool3d grid_sampler_2d_backward
    grid_sampler_3d_backward _cdist_backward _logcumsumexp index_reduce put put_ take"""
_NOT_DETERMINISTIC = """avg_pool3d_backward _adaptive_avg_pool2d_backward histc median.dim
    adaptive_max_pool2d_backward max_pool3d_with_indices_backward nanmedian.dim nll_loss2d_forward
    reflection_pad1d_backward reflection_pad2d_backward reflection_pad3d_backward
    upsample_linear1d_backward upsample_bicubic2d_backward"""
_REFUSED = {*_NOT_ON_MPS.split(), *_NOT_DETERMINISTIC.split()}
_WAITS = """_local_scalar_dense nonzero masked_select _unique2 unique_consecutive equal bincount
    is_nonzero repeat_interleave.Tensor"""
_MIXES_DEVICES = {"copy_", "_to_copy", "index", "index_put", "index_put_", "_index_put_impl_"}


class OnDevice(Tensor):
    held: Tensor
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    @staticmethod
    def __new__(cls: Any, held: Tensor) -> "OnDevice":
        if held.dtype in (torch.float64, torch.complex128):
            raise TypeError(f"The device has no {held.dtype}.")
        layout = held.shape, held.stride(), held.storage_offset()
        self = Tensor._make_wrapper_subclass(cls, *layout, dtype=held.dtype, device=DEVICE)
        self.held = held
        return self

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls: Any, op: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        return _run(op, args, kwargs or {})

    def tolist(self) -> Any:
        return self.cpu().tolist()

    def numpy(self, *, force: bool = False) -> Any:
        if not force:
            raise TypeError("A tensor on the device cannot become a NumPy array.")
        return self.detach().cpu().numpy()

    def __repr__(self) -> str:  # type: ignore[override]
        return f"OnDevice({self.held})"


def _names(op: Any) -> set[str]:
    return {op.__name__, op.overloadpacket.__name__}


def _is_device(device: Any) -> bool:
    return device is not None and torch.device(device).type == NAME


def _check(op: Any, tensors: list[Tensor], weighted: bool) -> None:
    if _names(op) & _REFUSED or ("bincount" in _names(op) and weighted):
        raise NotImplementedError(f"{op} is missing on MPS, or is not deterministic on CUDA.")
    if (
        "cumsum" in _names(op)
        and tensors[0].is_floating_point()
        and torch.are_deterministic_algorithms_enabled()
    ):
        raise NotImplementedError(f"{op} of floats is not deterministic on CUDA.")
    on_host = any(x.ndim > 0 and not isinstance(x, OnDevice) for x in tensors)
    indexes_host = "index" in op.__name__ and not isinstance(tensors[0], OnDevice)
    if on_host and (indexes_host or not _names(op) & _MIXES_DEVICES):
        raise RuntimeError(f"{op} was given tensors on both the CPU and the device.")


def _run(op: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, Tensor)]
    given, target = any(isinstance(x, OnDevice) for x in tensors), kwargs.get("device")
    if not given and not _is_device(target):
        return op(*args, **kwargs)
    if given:
        _check(op, tensors, len(tensors) > 1)
    inner, options = tree_map(lambda x: x.held if isinstance(x, OnDevice) else x, (args, kwargs))
    result = op(*inner, **(options | ({"device": "cpu"} if _is_device(target) else {})))
    if target is not None and not _is_device(target):
        return result
    if op._schema.is_mutable and not isinstance(args[0], OnDevice | list):
        return args[0]  # a copy to the host
    wrapped = tree_map(lambda x: OnDevice(x) if isinstance(x, Tensor) else x, result)
    return return_and_correct_aliasing(op, args, kwargs, wrapped)


class Emulation(TorchDispatchMode):
    """Tensors can be put on ``DEVICE`` within it. Views and allocations are no launches."""

    def __init__(self) -> None:
        super().__init__()
        self.launches: Counter[str] = Counter()
        self.waits: Counter[str] = Counter()

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = _run(op, args, kwargs)
        tensors = [x for x in tree_leaves((args, kwargs, result)) if isinstance(x, Tensor)]
        places = {isinstance(x, OnDevice) for x in tensors}
        name = op.overloadpacket.__name__
        if True not in places or op.is_view or "empty" in name or name == "_unsafe_view":
            return result
        self.launches[name] += 1
        copies = name in ("copy_", "_to_copy") and len(places) == 2
        blocks = copies and not (kwargs.get("non_blocking") or (name == "copy_" and any(args[2:])))
        masks = name.startswith("index") and any(x.dtype == torch.bool for x in tensors[1:-1])
        if blocks or masks or _names(op) & set(_WAITS.split()):
            self.waits[name] += 1
        return result
