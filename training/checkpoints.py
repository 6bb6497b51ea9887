"""Writing and reading the recipes' checkpoints."""

import pickle
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from torch_rdlse.io import atomic


class SafeCheckpoints(TorchCheckpointIO):
    """A kill never leaves half a checkpoint, and loading one never runs code."""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        with atomic(Path(path)) as draft:
            torch.save(checkpoint, draft)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> Any:
        return torch.load(path, "cpu", weights_only=True)


def hyperparameters(path: Path) -> dict[str, Any]:
    """The arguments that rebuild a checkpoint's ``Segmenter``, with nothing to download."""
    try:
        stored = torch.load(path, "cpu", weights_only=True)["hyper_parameters"]
    except FileNotFoundError:
        raise SystemExit(f"error: {path} is missing; run fit first, or pass --ckpt_path.") from None
    except (KeyError, TypeError, EOFError, OSError, RuntimeError, pickle.UnpicklingError):
        raise SystemExit(
            f"error: {path} is no checkpoint of these recipes; see --ckpt_path."
        ) from None
    return {k: v for k, v in stored.items() if not k.startswith("_")} | {"pretrained": False}
