"""What differs between operating systems and versions of Python."""

import os
import subprocess
import sys

import pytest

from botorch_nlc import LocalOptimizer
from botorch_nlc._arrays import require_memory
from tests.helpers import circle


def test_an_old_python_is_refused_by_name():
    code = "import sys; sys.version_info = (3, 10, 0); import botorch_nlc"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True).stderr
    assert b"botorch_nlc needs Python 3.11 or later" in printed


def test_no_size_of_memory_is_made_up(monkeypatch):
    if hasattr(os, "sysconf"):
        with pytest.raises(MemoryError):
            require_memory(10**15, "This")
    monkeypatch.delattr(os, "sysconf", raising=False)
    assert require_memory(10**15, "This") is None


@pytest.mark.parametrize("is_supported", [True, False])
def test_the_drives_cache_is_flushed_where_there_is_a_command(is_supported, tmp_path, monkeypatch):
    def control(descriptor, command):
        commands.append(command)
        if not is_supported:  # As on a network drive.
            raise OSError

    fcntl = pytest.importorskip("fcntl")
    commands = []
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control)
    with LocalOptimizer(
        [2.0, -0.5], constraints={1: (1, 1)}, journal=tmp_path / "run"
    ) as optimizer:
        result = optimizer.run(circle)
    assert result.success and commands.count(51) > result.nfev
