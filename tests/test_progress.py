import io
import sys
import time

import numba
import pytest

from ipmstats import progress
from ipmstats.progress import counted, waiting
from tests.models import perennial


class Terminal(io.StringIO):
    def isatty(self):
        return True

    def comes_to_show(self, text, seconds=20):
        deadline = time.monotonic() + seconds
        while text not in self.getvalue() and time.monotonic() < deadline:
            time.sleep(0.005)
        return text in self.getvalue()


@pytest.fixture
def attach(monkeypatch):
    """Called in the test itself, since pytest replaces standard error after the fixtures."""

    def attach(delay=0.0):
        monkeypatch.setattr(progress, "DELAY", delay)
        monkeypatch.setattr(progress, "_REFRESH", 0.005)
        monkeypatch.setattr(sys, "stderr", Terminal())
        monkeypatch.setattr("multiprocessing.parent_process", lambda: None)
        return sys.stderr

    return attach


def test_a_long_wait_is_shown_and_wiped_even_after_an_error(attach):
    terminal = attach()
    with pytest.raises(KeyError), waiting("Working"):
        for _ in counted("abc", "Letter"):
            assert terminal.comes_to_show("Letter 1 of 3... ")
            raise KeyError
    assert terminal.getvalue().split("\r")[-2].isspace()
    with waiting("Again"):
        assert terminal.comes_to_show("Again")


def test_nothing_shows_in_a_short_wait_a_hidden_one_or_a_file(attach):
    terminal = attach(delay=60)
    with waiting("Working"):
        assert not terminal.comes_to_show("Working", 0.05)
    terminal = attach()
    with waiting("Working"), waiting(None), waiting("Inner"):
        assert not terminal.comes_to_show("Inner", 0.05)
    terminal = attach()
    terminal.isatty = lambda: False
    with waiting("Working"):
        assert not terminal.comes_to_show("Working", 0.05)


def test_a_method_of_a_fit_is_a_wait(attach):
    fit, terminal = perennial().fit(), attach()
    assert float(fit.evaluate(lambda _: float(terminal.comes_to_show("Working on evaluate")))) == 1


def test_compiling_is_named(attach):
    import ipmstats.compiled  # noqa: F401

    def loop(x):
        return x + 1

    terminal, loop.__module__ = attach(), "ipmstats.kernels.loops"
    numba.njit(loop)(1)
    assert "Compiling" in terminal.getvalue()
