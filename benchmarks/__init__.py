"""Benchmarks. Each module is one command: ``python -m benchmarks.NAME``."""

import os

os.environ["TORCH_RDLSE_WAIT"] = "1"  # or on a new cache, the torch backend would be timed
