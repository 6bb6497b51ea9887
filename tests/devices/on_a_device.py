"""Runs on the emulated device, in a process of its own; or on the real one that is named.

RDLSE_DEVICE=cuda pytest tests/devices/on_a_device.py
"""

import contextlib
import dataclasses
import functools
import os
import re

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_leaves
from torch.utils.checkpoint import set_checkpoint_early_stop

import torch_rdlse as rd
from benchmarks import launches
from benchmarks.support import device as emulated
from torch_rdlse._solver.stopping import is_resting

from .calls import CALLS, IMAGE

DEVICE = torch.device(os.environ.get("RDLSE_DEVICE", emulated.DEVICE))
pytestmark = pytest.mark.usefixtures("in_tmp_path")
emulated_only = pytest.mark.skipif(DEVICE != emulated.DEVICE, reason="it counts operators")


@contextlib.contextmanager
def on_the_device():
    """Any exception in an emulated backward pass aborts, and a checkpoint stops early with one."""
    emulation = emulated.Emulation() if DEVICE == emulated.DEVICE else contextlib.nullcontext()
    with emulation, set_checkpoint_early_stop(False):
        yield


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


def leaves(result):
    if dataclasses.is_dataclass(result):
        result = result.mask, result.phi
    return [x for x in tree_leaves(result) if isinstance(x, torch.Tensor | np.ndarray)]


def on_the_host(result):
    return [
        torch.tensor(np.array(x.numpy(force=True) if torch.is_tensor(x) else x))
        for x in leaves(result)
    ]


@functools.cache
def expected(name):
    return on_the_host(CALLS[name](lambda x: x))


def assert_same(found, wanted):
    """But for a few pixels, where rounding decides on which side of a threshold a value lies."""
    assert len(found) == len(wanted) > 0
    for ours, theirs in zip(found, wanted, strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        size = theirs.double().nan_to_num(0, 0, 0).abs().max() if theirs.is_floating_point() else 0
        close = torch.isclose(ours.double(), theirs.double(), 0, 5e-3 * float(size))
        assert close.float().mean() >= 0.995


@pytest.mark.parametrize("name", CALLS)
def test_a_call_gives_what_it_gives_on_the_cpu(name, deterministic):
    with on_the_device():
        result = CALLS[name](lambda x: x.to(DEVICE))
        if name not in ("starts", "files"):
            assert all(x.device.type == DEVICE.type for x in leaves(result) if torch.is_tensor(x))
        found = on_the_host(result)
    assert_same(found, expected(name))


# The calls that make tensors of their own on the host
HOSTED = (
    "^segment( (uneven|seeds|box|GAC flood|phases)|_[a-z]*)$|mask( image)?$|d inference|d blocks"
)


@pytest.mark.parametrize("place", ["device", "cpu"])
@pytest.mark.parametrize("name", [x for x in CALLS if re.search(HOSTED, x)])
def test_a_default_device_changes_nothing(name, place):
    target = DEVICE if place == "device" else "cpu"
    with on_the_device(), DEVICE:
        result = CALLS[name](lambda x: x.to(target))
    with on_the_device():
        found = on_the_host(result)
    assert_same(found, expected(name))


def test_rest_is_judged_alike():
    before = rd.disk((20, 30), radius=6).expand(3, 1, 20, 30)
    after = before + torch.tensor([0, 1e-5, 0.1]).view(3, 1, 1, 1)
    with on_the_device():
        found = is_resting(before.to(DEVICE), after.to(DEVICE), 0.01).tolist()
    assert found == is_resting(before, after, 0.01).tolist() == [True, True, False]


@emulated_only
@pytest.mark.parametrize("name", ["Refine blocks", "pretrained blocks"])
def test_blocks_are_refined_where_the_layer_is(name):
    with emulated.Emulation() as counter:
        CALLS[name](lambda x: x.to(DEVICE))
    assert counter.launches.total() > 200


@emulated_only
def test_the_emulation_refuses():
    with emulated.Emulation():
        image = IMAGE.to(DEVICE)
        for refused in (image.double, image.numpy, lambda: image.median(0), lambda: image + IMAGE):
            with pytest.raises((TypeError, RuntimeError)):
                refused()


@emulated_only
def test_samples_and_classes_go_through_together():
    one, batch, classes = (launches.of_the_layer(*x, size=128) for x in launches.CASES.values())
    masks = [launches.of_refine_mask(classes, size=128) for classes in (1, 21)]
    assert all(count <= 1500 and waits <= 8 for count, waits in (one, *masks))
    assert max(batch[0], classes[0]) <= 1.05 * one[0] and max(batch[1], classes[1]) <= one[1]


@emulated_only
@pytest.mark.parametrize("name", launches.SOLVERS)
def test_a_solver_launches_no_more_for_a_batch(name):
    one, batch = (launches.of_segment_batch(n, 40, 25, **launches.SOLVERS[name]) for n in (1, 16))
    assert batch[0] <= 1.05 * one[0] and batch[1] <= one[1] + 4


NAN_LAYERS = {
    "RDLSE": functools.partial(rd.RDLSE, rd.ChanVese(window=5), 2),
    "Refine": functools.partial(rd.Refine, steps=2),
    "pretrained": rd.Refine.pretrained,
    "head": functools.partial(rd.LevelSetHead, 1, width=4),
}


@pytest.mark.parametrize("name", NAN_LAYERS)
@torch.no_grad()
def test_nan_stays_in_its_sample(name):
    fields, layer = torch.randn(2, 4, 1, 36, 40), NAN_LAYERS[name]()
    expected = layer(*fields)[2]
    fields[0, 0], fields[0, 1, 0, -1, -1], fields[1, 3, 0, 0, 0] = torch.nan, torch.nan, torch.inf
    with on_the_device():
        found = layer.to(DEVICE)(*fields.to(DEVICE)).cpu()
    assert_same([found[2]], [expected])
