import pytest

from ..problems import python


@pytest.mark.slow
@pytest.mark.lengthy
@pytest.mark.untraced
def test_every_call_on_an_emulated_device():
    """The emulation cannot be undone, so it has a process of its own."""
    log = python("-m", "pytest", "-q", "tests/devices/on_a_device.py")
    assert " passed" in log and "skipped" not in log
