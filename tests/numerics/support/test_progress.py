"""Progress on a terminal, silence elsewhere, and Ctrl-C."""

import os
import pty
import subprocess
import sys

import pytest
from helpers import PERMISSIONS, ROOT, rod, solve

import fdctrl
from fdctrl.weighted.petrov_galerkin.full import solves

SCRIPT = """
import sys; sys.path.insert(0, "tests")
import fdctrl, helpers
fdctrl.verify(helpers.solve(helpers.rod()), steps=50)
"""


def work():
    solution = solve(rod())
    fdctrl.verify(solution, steps=50)
    fdctrl.minimum_norm_control(solution.problem, penalty=1e-4, steps=10)


def test_nothing_is_printed_when_there_is_no_terminal(capfd):
    work()
    assert capfd.readouterr() == ("", "")


def test_each_task_is_shown_and_then_erased(capfd, monkeypatch):
    monkeypatch.setenv("FDCTRL_PROGRESS", "1")
    monkeypatch.setattr(fdctrl.numerics.support.progress, "_SECONDS_BETWEEN_UPDATES", -1)
    work()
    shown = capfd.readouterr().err
    assert all(part in shown for part in ("unknowns", "step 50 of 50", "baseline, iteration 2"))
    assert shown.endswith("\r\x1b[K\r")
    assert "\n" not in shown


@pytest.mark.slow
def test_two_ranks_on_a_terminal_show_it_once():
    screen, terminal = pty.openpty()
    command = ["mpiexec", "--timeout", "600", "-n", "2", sys.executable, "-c", SCRIPT]
    options = {"cwd": ROOT, "env": os.environ | PERMISSIONS}
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stderr=terminal, **options) as process:
        os.close(terminal)
        shown = b""
        with pytest.raises(OSError):  # A terminal signals the end of its output by this error.
            while True:
                shown += os.read(screen, 4096)
    os.close(screen)
    assert process.returncode == 0, shown
    assert shown.count(b"replaying, preparing") == 1


def test_an_interrupt_inside_petsc_comes_out_as_itself_and_spoils_nothing(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(solves, "report_residual", interrupt)
        solver = fdctrl.ControlSolver(rod())
    with pytest.raises(KeyboardInterrupt):
        solver.solve()
    assert solver.solve().cost == pytest.approx(solve(rod()).cost)
