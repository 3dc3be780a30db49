"""The choice of a solver for the default formulation: the quickest that fits in memory."""

from collections.abc import Mapping

from fdctrl.numerics.support.arguments import whole_number
from fdctrl.problem.frozen import FrozenProblem
from fdctrl.weighted.petrov_galerkin.full.full_solver import FullCandidate
from fdctrl.weighted.petrov_galerkin.subspace import estimates
from fdctrl.weighted.petrov_galerkin.subspace.subspace_solver import SubspaceCandidate
from fdctrl.weighted.solver_base.interface import (
    DEFAULT_FORMULATION,
    Candidate,
    ElementArguments,
    Offer,
    Solver,
    SolverArguments,
)
from fdctrl.weighted.solver_base.memory import SystemSize, system_size
from fdctrl.weighted.spacetime.layers import fewest_layers, time_nodes
from fdctrl.weighted.spacetime.weighted_cylinder import WeightedCylinder

CANDIDATES: tuple[type[Candidate], ...] = (FullCandidate, SubspaceCandidate)
PRESETS = tuple(preset for solver in CANDIDATES for preset in solver.presets)
FIND_CONTROL = "Call fdctrl.find_control(problem), whose earlier stop needs far less memory"
# Typical sizes in a run of `find_control`.
_TYPICAL_LAYERS = 20
_TYPICAL_VECTORS = 300


def chosen_solver(
    problem: FrozenProblem, arguments: SolverArguments, without: str | None = None
) -> Solver:
    """Set up the requested solver, or else the quickest one other than the preset `without`."""
    degree, time_degree = _degrees(arguments.elements)
    problem = problem.resolved(degree)
    solvers = [k(problem, arguments, degree) for k in CANDIDATES if without not in k.presets]
    preset = arguments.parameters.preset
    available = solvers[0].available
    solvers = [s for s in solvers if (preset in s.presets if preset else s.suits)]

    def quickest(offers: list[Offer], size: SystemSize, bound: str) -> Offer:
        if not (fitting := [offer for offer in offers if offer.memory <= available]):
            raise _too_large(min(offers, key=lambda offer: offer.memory), size, bound, available)
        return min(fitting, key=lambda offer: offer.seconds)

    # Refuse a system that cannot fit even with the fewest layers, before any costly work.
    size = system_size(problem, degree, fewest_layers(arguments.layers), time_degree)
    quickest([solver.least_offer(size) for solver in solvers], size, "at least")
    exponent = arguments.weights.exponent(problem, degree)
    times = time_nodes(problem, exponent, arguments.layers, arguments.stop, degree, time_degree)
    size = size._replace(layers=len(times) - 1)
    offer = quickest([solver.offer(size, exponent, times) for solver in solvers], size, "about")
    return offer.set_up(
        WeightedCylinder(problem, times, exponent.chi, degree, time_degree, exponent.units)
    )


def _degrees(elements: ElementArguments) -> tuple[int, int]:
    if elements.element is not None or any(isinstance(value, Mapping) for value in elements):
        raise ValueError(
            f"the formulation {DEFAULT_FORMULATION!r} has one degree and one time_degree, and no "
            "choice of element: those are for the paper's formulations"
        )
    degree = whole_number("degree", elements.degree, least=1)
    return degree, whole_number("time_degree", elements.time_degree, least=1)


def _too_large(offer: Offer, size: SystemSize, bound: str, available: float) -> MemoryError:
    typical = estimates.subspace_memory(size._replace(layers=_TYPICAL_LAYERS), _TYPICAL_VECTORS)
    remedies = [FIND_CONTROL] * (typical <= available) + offer.remedies
    remedies.append("Use a coarser mesh, a lower degree, fewer layers or more machines")
    return MemoryError(
        f"the {offer.name} solve of {bound} {size.unknowns:,} unknowns needs {bound} "
        f"{offer.memory / 1e9:.1f} GB, and there are {available / 1e9:.1f} GB. Do one of these:"
        + "".join(f"\n  {remedy}." for remedy in remedies)
    )
