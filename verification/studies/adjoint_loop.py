"""`find_control`, against a time loop with `firedrake.adjoint` and L-BFGS.

Each side is a whole script in verification/scripts. Its time is the processor's, and is the better
of two runs, so it has no imports and no compiling. That of `find_control` includes its own replays,
and that of the loop includes none. Afterwards `verify` judges both controls alike.

The loops have about the fewest steps times gradients with which a control passes, and has at most
1.1 times the norm of fdctrl's. The search for those settings covered the steps, the aim, the
taper's power, the control's degree and a penalty on its norm, which saved nothing. The ratio is a
loose one, which favours the loops: at 1e-3 the linear ones need about ten times the work.
"""

import ast
import gc
import runpy
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import firedrake as fd
import numpy as np
import pyadjoint

import fdctrl
from verification.tools.tables import write_table

SCRIPTS = Path(__file__).parents[1] / "scripts"
GOAL = 1e-2


@dataclass(frozen=True, eq=False)
class SteppedControl:
    """A loop's control, which is constant on each of its equal steps, as `verify` takes it."""

    problem: fdctrl.ControlProblem
    controls: list[fd.Function]

    @classmethod
    def on_mesh_of(cls, problem: fdctrl.ControlProblem, controls: list[fd.Function]) -> Self:
        """Copy the controls from a mesh that was built just as the problem's was."""
        space = fd.FunctionSpace(problem.mesh, controls[0].ufl_element())
        return cls(problem, [fd.Function(space, val=each.dat.data_ro.copy()) for each in controls])

    @property
    def times(self) -> np.ndarray:
        return np.linspace(0, self.problem.final_time, len(self.controls) + 1)

    @property
    def control_norm(self) -> float:
        """The loop's control is zero outside the region, since its gradient is."""
        return float(np.sqrt(self.times[1] * sum(fd.norm(each) ** 2 for each in self.controls)))

    def control(self, time: float) -> fd.Function:
        return self.controls[self.times[1:-1].searchsorted(time, "right")]


def code_lines(script: Path) -> int:
    """Count the lines that are not blank, a comment or a docstring."""
    text = script.read_text("utf-8")
    docstrings = sum(
        len(docstring.splitlines())
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.Module | ast.FunctionDef) and (docstring := ast.get_docstring(node))
    )
    return sum(line.strip()[:1] not in ("", "#") for line in text.splitlines()) - docstrings


def run_script(script: Path) -> tuple[dict[str, Any], float]:
    """Run a script on a tape of its own, and return its variables and its seconds."""
    gc.collect()
    with pyadjoint.set_working_tape():
        start = time.process_time()
        variables = runpy.run_path(str(script))
        return variables, time.process_time() - start


def _row(equation: str) -> dict[str, object]:
    scripts = [SCRIPTS / f"{equation}_{side}.py" for side in ("fdctrl", "adjoint")]
    # The two sides alternate, because the machine's speed drifts.
    first_seconds = [run_script(script)[1] for script in scripts]
    (ours, loop), second_seconds = zip(*map(run_script, scripts), strict=True)
    seconds = np.minimum(first_seconds, second_seconds)
    controls = ours["solution"], SteppedControl.on_mesh_of(ours["problem"], loop["controls"])
    reports = [fdctrl.verify(control, tolerance=GOAL) for control in controls]
    return {
        "equation": equation,
        "seconds: fdctrl, loop": ", ".join(f"{each:.1f}" for each in seconds),
        "times sooner": f"{seconds[1] / seconds[0]:.1f}",
        "lines": ", ".join(str(code_lines(script)) for script in scripts),
        "verdicts": ", ".join(report.verdict for report in reports),
        "ratios": ", ".join(f"{report.ratio:.1e}" for report in reports),
        "norms": ", ".join(f"{control.control_norm:.3f}" for control in controls),
        "the loop's steps": loop["steps"],
        "its gradients": loop["result"].nfev,
    }


def run(output: Path) -> None:
    write_table(output / "adjoint_loop.md", map(_row, ("heat", "stokes", "navier_stokes")))
