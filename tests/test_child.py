"""The process that reads files."""

import os
import sys
import time

import numpy as np
import pytest

from dolfinx_tamed.child import Child, Raised, Stopped


def test_a_child_answers_whatever_it_prints_and_outlives_an_error(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text("print('Welcome to the cluster', flush=True)")
    monkeypatch.syspath_prepend(tmp_path)
    with Child(repr) as child:
        assert child.call(os.write, 1, b"noise") == 5
        with pytest.raises(Raised, match="EOFError"):
            child.call(input)
        values = np.arange(1e6)
        np.testing.assert_array_equal(child.call(np.negative, values, timeout=np.inf), -values)
        assert os.listdir(folder := child.call(os.getcwd)) == []
    assert not os.path.exists(folder)


def test_a_child_that_exits_gives_its_status():
    with Child(repr) as child, pytest.raises(Stopped, match=r"^3$"):
        child.call(sys.exit, 3)


def test_a_stuck_child_is_ended():
    with pytest.raises(TimeoutError), Child(repr) as child:
        child.call(time.sleep, 600, timeout=0.2)
    assert child.process.returncode < 0
