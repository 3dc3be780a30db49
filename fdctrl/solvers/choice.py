"""The choice of a solver for the default formulation: the quickest that fits in memory."""

from collections.abc import Mapping

from fdctrl.arguments import whole_number
from fdctrl.formulations import DEFAULT
from fdctrl.problem import ControlProblem
from fdctrl.rates import NodalRates
from fdctrl.solvers.continuation import LIMITS
from fdctrl.solvers.default import DefaultDiscretisation
from fdctrl.solvers.discretisation import Discretisation, Settings
from fdctrl.solvers.memory import Size, available_memory, system_size
from fdctrl.solvers.presets import SUBSPACE
from fdctrl.solvers.strategy import Strategies, Strategy
from fdctrl.solvers.subspace import estimates
from fdctrl.solvers.subspace.discretisation import SubspaceDiscretisation
from fdctrl.spacetime.layers import fewest_layers, time_nodes
from fdctrl.spacetime.weighted import WeightedCylinder
from fdctrl.spacetime.weights import UniformWeights

# What `find_control` typically takes.
_ITS_LAYERS, _ITS_VECTORS = 20, 300
FIND_CONTROL = "Call fdctrl.find_control(problem), whose earlier stop needs far less memory"


def discretise(problem: ControlProblem, settings: Settings, *, subspace: bool) -> Discretisation:
    """The default formulation with its solver. Unless `subspace`, that one is not considered."""
    degrees = degree, time_degree = _degrees(settings)
    asked, available = settings.request.preset == SUBSPACE, available_memory(problem.mesh.comm)
    subspace = subspace and _subspace_may_serve(problem, settings)
    strategies = Strategies(problem, *degrees, settings.request)

    def check_memory(strategy: Strategy, vectors: int, bound: str) -> None:
        size = strategy.sizes[0]
        needs = {SUBSPACE: estimates.subspace_memory(size, vectors)} if subspace else {}
        needs |= {} if asked else {strategy.name: strategy.memory}
        name = min(needs, key=needs.__getitem__)
        if needs[name] > available and not settings.request.replaces_preset:
            remedies = strategies.remedies(strategy)
            if name == SUBSPACE:
                remedies = ["Pass an earlier stop, which needs a smaller basis"] if vectors else []
            raise _too_large(name, size, bound, needs[name], available, remedies)

    # What cannot fit even with the fewest layers is refused before any other work.
    check_memory(strategies.smallest(fewest_layers(settings.layers)), 0, "at least")
    exponent = settings.weights.exponent(problem, degree)
    times = time_nodes(problem, exponent, settings.layers, settings.stop, *degrees)
    size = system_size(problem, degree, len(times) - 1, time_degree)
    most, vectors = estimates.most_vectors(size, available), 0
    # Small problems need no estimate, which would take as long as their solve.
    if subspace and not (asked and size.in_space <= most):
        rates = NodalRates(problem.model, problem.mesh, problem.target, problem.time, degree)
        modes = rates.modes_slower_than(exponent.greatest / (problem.final_time - times[-1]) ** 2)
        vectors = estimates.vectors_needed(size, modes)
    strategy = strategies.choose(exponent, times)
    check_memory(strategy, vectors, "about")

    # A nonlinear iteration that was asked for by name keeps its own, unaccelerated steps.
    quicker = estimates.subspace_seconds(size, vectors) < strategy.seconds
    preferred = quicker and (problem.model.linear or settings.nonlinear_solver is None)
    domain = WeightedCylinder(problem, times, exponent.chi, *degrees, exponent.units)
    if asked or (subspace and vectors <= most and (preferred or not strategies.fits(strategy))):
        options, method = settings.request.options, settings.method
        return SubspaceDiscretisation(problem, domain, most, options, method, settings.prefix)
    return DefaultDiscretisation(problem, domain, strategy, settings)


def _degrees(settings: Settings) -> tuple[int, int]:
    wishes = settings.wishes
    if wishes.element is not None or any(isinstance(wish, Mapping) for wish in wishes):
        raise ValueError(
            f"the formulation {DEFAULT!r} has one degree and one time_degree, and no choice "
            "of element: those are for the paper's formulations"
        )
    degree = whole_number("degree", wishes.degree, least=1)
    return degree, whole_number("time_degree", wishes.time_degree, least=1)


def _subspace_may_serve(problem: ControlProblem, settings: Settings) -> bool:
    request = settings.request
    serves = isinstance(settings.weights, UniformWeights) or not problem.model.has_pressure
    if request.preset == SUBSPACE and not serves:
        raise ValueError(
            "the subspace solver does not serve a flow with Carleman weights, whose constraint "
            'changes in time: pass UniformWeights, or solver_parameters="direct" or "multigrid"'
        )
    if request.preset is not None:
        return request.preset == SUBSPACE
    # PETSc's options, and a prefix for them, are meant for Firedrake's solver.
    has_options = settings.prefix is not None or not set(request.options) <= set(LIMITS)
    return serves and not has_options and problem.mesh.topological_dimension > 1


def _too_large(
    name: str, size: Size, bound: str, needed: float, available: float, remedies: list[str]
) -> MemoryError:
    if estimates.subspace_memory(size._replace(layers=_ITS_LAYERS), _ITS_VECTORS) <= available:
        remedies = [FIND_CONTROL, *remedies]
    remedies.append("Use a coarser mesh, a lower degree, fewer layers or more machines")
    return MemoryError(
        f"the {name} solve of {bound} {size.unknowns:,} unknowns needs {bound} "
        f"{needed / 1e9:.1f} GB, and there are {available / 1e9:.1f} GB. Do one of these:"
        + "".join(f"\n  {remedy}." for remedy in remedies)
    )
