"""The worker that ``_runtime.background`` starts, with the name of a group."""

import sys

import torch

from .compiling import compile_group

compile_group(sys.argv[1], torch.device("cpu"))
