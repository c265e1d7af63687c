import io
import itertools
import sys

from hyetos import progress


def test_a_log_gets_a_line_a_minute_with_the_time_left(monkeypatch, capsys):
    monkeypatch.setattr(progress.time, "monotonic", itertools.count(0, 40).__next__)
    assert list(progress.track(range(6), "Merging", True)) == list(range(6))
    assert capsys.readouterr() == ("", "Merging: 2 of 6, about 3 min left\nMerging: 4 of 6, about 80 s left\n")


def test_quick_work_leaves_nothing_in_a_log_even_with_ipython_loaded(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", sys)
    assert list(progress.track("abc", "Merging", True)) == list("abc")
    assert capsys.readouterr() == ("", "")


def test_a_terminal_gets_a_bar_with_the_time_left(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    assert list(progress.track(iter("abc"), "Fold [/a]", True, 4)) == list("abc")
    assert "Fold [/a]" in terminal.getvalue() and "3 of 4, about 0 s left" in terminal.getvalue()
