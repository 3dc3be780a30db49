"""`simulate`: the true states of a run, with or without a control."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from numpy.typing import ArrayLike
from pyadjoint import annotate_tape, stop_annotating
from ufl.classes import Expr

from fdctrl.dynamics.controls import Control, OpenLoop, check_plant
from fdctrl.dynamics.logged import LoggedControl
from fdctrl.numerics.algebra.options import solving_with
from fdctrl.numerics.fem.refinement import Refinement
from fdctrl.numerics.support import progress
from fdctrl.numerics.support.arguments import whole_number
from fdctrl.numerics.support.columns import is_table
from fdctrl.numerics.support.warn import warn
from fdctrl.numerics.taping.block import refusal
from fdctrl.numerics.taping.inputs import inputs_in
from fdctrl.numerics.taping.untaped import watched, without_derivative
from fdctrl.problem.control_problem import ControlProblem, frozen
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.problem.taped import TapedProblem
from fdctrl.results.result import Result, as_control
from fdctrl.simulation.run import Simulation
from fdctrl.simulation.taped.function import TapedFunction
from fdctrl.simulation.taped.recorder import Recorder
from fdctrl.simulation.taped.run import TapedSimulation
from fdctrl.simulation.taped.table import VariableTable, holds_variables

_DEFAULT_STEPS = 1000
_Run = TypeVar("_Run", bound=Simulation)


@progress.task("simulating")
def simulate(
    problem: ControlProblem,
    control: Result | Callable[[float], Any] | Expr | ArrayLike | None = None,
    *,
    times: ArrayLike | None = None,
    steps: int | None = None,
    refine: int = 0,
    plant: ControlProblem | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
) -> Simulation:
    """Run the equation by Crank–Nicolson, as `verify` does, and keep its states.

    While pyadjoint's annotation is on, the run is on the tape. Its states, pressures, readings and
    forces can then be differentiated by any `Function` in the problem or in the control, unless
    the control is a feedback. See docs/gradients.md.

    If a controller has a fault, the run goes on, and a warning gives the time and the probe.

    Args:
        problem: the equation and its data. It may differ from the control's, on the same mesh.
        control: a solution, a baseline, a law, a controller, a function of the time, or None. The
            function returns data on the mesh or, with `Actuators`, a list of their amplitudes:
            numbers, or expressions in functions of the space R. Data on the mesh may also be
            passed as they are. With None only the control that holds the target acts, if there is
            one. It may also be logged amplitudes, as for `estimate_state`: a row for each of
            `times`, which is held until the next.
        times: the times of logged amplitudes, as numbers, durations or dates. The first date is
            t = 0. The default is the table's own index of times, or else the ends of the `steps`.
        steps: the number of time steps. The default is 1,000, or more if a law or a
            `TimeSeries` needs them. For a controller it is raised until each period has a whole
            number of steps.
        refine: the number of uniform refinements of the mesh.
        plant: a problem on the same mesh to run in the place of `problem`, as in `verify`.
        solver_parameters: PETSc options for the solves in space, as in `find_control`.

    Returns:
        A `Simulation`, whose fields are on the refined mesh.

    Raises:
        TypeError, ValueError: if an argument is invalid.
        TimeStepError: if the state blows up, or Newton's method fails on a step.
        MemoryError: if the run would not fit in memory.

    Examples:
        >>> mesh, region = UnitIntervalMesh(10), fdctrl.Box((0.2, 0.6))
        >>> problem = fdctrl.ControlProblem(
        ...     fdctrl.Heat(0.1), mesh, initial=1, region=region, final_time=1
        ... )
        >>> run = fdctrl.simulate(problem, lambda t: -t, steps=50)
        >>> print(f"{norm(run.final):.2f}")
        0.16
    """
    data = frozen(problem) if plant is None else frozen(plant, "plant")
    with stop_annotating():
        computed = control._applied if isinstance(control, Result) else None
    check_plant(data, frozen(problem), endless=bool(computed and computed.endless))
    refine = whole_number("refine", refine, least=0)
    steps = None if steps is None else whole_number("steps", steps, least=1)
    default_steps = max(_DEFAULT_STEPS, data.series_intervals)
    given: Any = control
    if is_table(control) and holds_variables(control):
        given = VariableTable(data, control, times, steps)
        steps = given.layout.steps_for_simulation(steps, default_steps)
    elif is_table(control):
        given = LoggedControl.for_simulation(data, control, times, steps)
    elif times is not None:
        raise TypeError("times belongs to logged amplitudes, so control must be an array of them")

    def run(
        kind: type[_Run],
        data: FrozenProblem,
        applied: Control,
        refinement: Refinement | None = None,
    ) -> _Run:
        count = applied.steps_for_simulation(steps, default_steps)
        with solving_with(solver_parameters):
            return kind(data, applied, count, refine, refinement)

    is_feedback = not isinstance(computed, OpenLoop | None)
    if annotate_tape() and not is_feedback:
        return _taped(problem, problem if plant is None else plant, given, run)
    with stop_annotating():
        result = run(Simulation, data, _applied(given, problem, data))
    if result._fault:
        warn(
            f"the controller has a fault in this run. {result._fault} It then gives its safe "
            "amplitudes. If it has none, its last ones are held while a reading is invalid"
        )
    inputs = inputs_in(problem, plant, control) if annotate_tape() else []
    return without_derivative("a simulation under feedback", result, inputs)


def _applied(
    control: Any,
    problem: ControlProblem,
    plant: FrozenProblem,
    wrapped: Callable[[Any], Any] = watched,
) -> Control:
    """Return the control to apply to the plant. The last argument is that of `as_control`."""
    if control is None:
        return OpenLoop.holding(plant)
    if isinstance(control, LoggedControl):
        return control
    return as_control(control, problem, wrapped).for_plant(plant)


def _taped(
    problem: ControlProblem,
    plant: ControlProblem,
    control: Any,
    run: Callable[..., TapedSimulation],
) -> TapedSimulation:
    """Make the `run` of an open-loop control, and put it on the tape."""
    taped = TapedProblem(plant)
    data = taped.first()
    function = TapedFunction(frozen(problem), problem.time)
    recorder = Recorder(taped, function)
    with recorder.recording(recorder.calls):
        applied = _applied(control, problem, data, function.standing_for)
        result = run(TapedSimulation, data, applied)
    if isinstance(control, Result):
        taped.refused |= dict.fromkeys(inputs_in(control), refusal("a computed control"))
    if plant is not problem and any(call.is_field for call in recorder.calls.values()):
        recorder.refuse_shapes(TapedProblem(problem))
    # The holding control acts wherever no other does, and it shifts a control's wall values.
    is_log = isinstance(control, LoggedControl | VariableTable)
    holding_acts = control is None or (is_log and control.times[0] > 0) or any(data.place.driven)
    if holding_acts and data.computed and data.computed.control is not None:
        taped.refuse_target()
    refinement = result._refinement
    result._put_on_tape(recorder, lambda data: run(TapedSimulation, data, applied, refinement))
    return result
