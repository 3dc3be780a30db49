"""python timed_case.py CASE RESULT.json

Times one case with whichever checkout is on Python's path. So that this may be an earlier one, the
script imports at its top only names that commit aea11e9 has too.
"""

import json
import runpy
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import fdctrl
from verification.cases.feedback import shedding_wake
from verification.cases.flows import stokes_cube
from verification.cases.gmsh import two_vortices
from verification.tools.isolated import peak_gigabytes


class TimedCase(NamedTuple):
    find: Callable[..., Any]
    problem: Callable[[], Any]  # This returns the first argument of `find`.
    tolerance: float


_WAKE = partial(shedding_wake, "channel.msh", 6)
CASES = {
    "two vortices": TimedCase(fdctrl.find_control, two_vortices, 1e-3),
    "wake, patch": TimedCase(fdctrl.find_feedback, _WAKE, 2e-3),
    "wake, eight actuators": TimedCase(fdctrl.find_feedback, partial(_WAKE, actuators=True), 5e-3),
}


def _hot_plate() -> fdctrl.ControlProblem:
    from verification.cases import thermal

    return thermal.hot_plate(thermal.plate_mesh(30), bounds=(0, 400))


def _plain_controller(problem: fdctrl.ControlProblem, tolerance: float) -> Any:
    from verification.cases import thermal

    probes = [fdctrl.Probe(point) for point in thermal.THERMOCOUPLES]
    return fdctrl.find_controller(
        problem, probes, period=1, tolerance=tolerance, noise=0.1, integral=True
    )


def _hot_plates() -> list[fdctrl.ControlProblem]:
    from verification.cases import oven, thermal

    return list(oven.limited_plants(thermal.plate_mesh(30)).values())


def _predictive_controller(plants: list[fdctrl.ControlProblem], **options: Any) -> Any:
    from verification.cases import oven

    return oven.controller_for(plants, **options)


class _JetsAreStated(Exception):
    """Ends examples/jets.py at its call of `find_controller`, and holds that call's problem."""


def _jets() -> fdctrl.ControlProblem:
    def stop(problem: fdctrl.ControlProblem, *_: Any, **__: Any) -> None:
        raise _JetsAreStated(problem)

    try:
        with mock.patch.object(fdctrl, "find_controller", stop):
            runpy.run_path(str(Path(fdctrl.__file__).parents[1] / "examples" / "jets.py"))
    except _JetsAreStated as stated:
        problem: fdctrl.ControlProblem = stated.args[0]
        return problem
    raise RuntimeError("examples/jets.py no longer calls find_controller")


def _jets_controller(problem: fdctrl.ControlProblem, tolerance: float) -> Any:
    probe = fdctrl.Probe((0.45, 0.2), component=1)
    return fdctrl.find_controller(problem, [probe], period=0.02, tolerance=tolerance)


# These are run only by name, as they need an earlier checkout with controllers, such as cccf9ea.
CONTROLLERS = {
    "hot plate's controller": TimedCase(_plain_controller, _hot_plate, 1e-2),
    "jets' controller": TimedCase(_jets_controller, _jets, 2e-2),
    "predictive controller": TimedCase(_predictive_controller, _hot_plates, 1e-2),
    "predictive controller at one set-point": TimedCase(
        partial(_predictive_controller, set_points=None), _hot_plates, 1e-2
    ),
}
# The earlier checkout may lack these cases, and so runs another in their place.
STAND_INS = {name: "hot plate's controller" for name in CONTROLLERS if "predictive" in name}
# The study `flows` runs this one.
FLOWS = {"stokes_cube": TimedCase(fdctrl.find_control, partial(stokes_cube, 12), 1e-2)}


def measure(case: TimedCase) -> dict[str, Any]:
    problem = case.problem()
    wall = time.perf_counter()
    processor = time.process_time()
    result = case.find(problem, tolerance=case.tolerance)
    figures = {
        "seconds": time.perf_counter() - wall,
        "processor seconds": time.process_time() - processor,
        "gigabytes": peak_gigabytes(),
        "ratio": result.report.ratio,
        "package": str(Path(fdctrl.__file__).parent),
    }
    with tempfile.TemporaryDirectory() as folder:
        result.save(path := Path(folder, "result.h5"))
        return figures | {"megabytes": path.stat().st_size / 1e6}


if __name__ == "__main__":
    name, output = sys.argv[1:]
    Path(output).write_text(json.dumps(measure((CASES | CONTROLLERS | FLOWS)[name])))
