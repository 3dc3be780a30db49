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
PRESETS = tuple(preset for kind in CANDIDATES for preset in kind.presets)
FIND_CONTROL = "Call fdctrl.find_control(problem), whose earlier stop needs far less memory"
# A typical run of `find_control` has this many time layers, and this many basis vectors.
_TYPICAL_LAYERS = 20
_TYPICAL_VECTORS = 300


def chosen_solver(
    problem: FrozenProblem, arguments: SolverArguments, without: str | None = None
) -> Solver:
    """Set up the requested solver, or else the quickest one other than the preset `without`."""
    degree, time_degree = _degrees(arguments.elements)
    problem = problem.resolved(degree)
    kinds = [kind for kind in CANDIDATES if without not in kind.presets]
    candidates = [kind(problem, arguments, degree) for kind in kinds]
    available = candidates[0].available
    if preset := arguments.parameters.preset:
        candidates = [candidate for candidate in candidates if preset in candidate.presets]
    else:
        candidates = [candidate for candidate in candidates if candidate.suits]

    def quickest(offers: list[Offer], size: SystemSize, bound: str) -> Offer:
        fitting = [offer for offer in offers if offer.memory <= available]
        if not fitting:
            raise _too_large(min(offers, key=lambda offer: offer.memory), size, bound, available)
        return min(fitting, key=lambda offer: offer.seconds)

    # Refuse a system that cannot fit even with the fewest layers, before any costly work.
    size = system_size(problem, degree, fewest_layers(arguments.layers), time_degree)
    quickest([candidate.least_offer(size) for candidate in candidates], size, "at least")
    exponent = arguments.weights.exponent(problem, degree)
    times = time_nodes(problem, exponent, arguments.layers, arguments.stop, degree, time_degree)
    size = size._replace(layers=len(times) - 1)
    offers = [candidate.offer(size, exponent, times) for candidate in candidates]
    offer = quickest(offers, size, "about")
    return offer.set_up(
        WeightedCylinder(problem, times, exponent.chi, degree, time_degree, exponent.units)
    )


def _degrees(elements: ElementArguments) -> tuple[int, int]:
    """Return the degrees in space and in time, and refuse any other choice of elements."""
    if elements.element is not None or any(isinstance(value, Mapping) for value in elements):
        raise ValueError(
            f"the formulation {DEFAULT_FORMULATION!r} has one degree and one time_degree, and no "
            "choice of element: those are for the paper's formulations"
        )
    degree = whole_number("degree", elements.degree, least=1)
    return degree, whole_number("time_degree", elements.time_degree, least=1)


def _too_large(offer: Offer, size: SystemSize, bound: str, available: float) -> MemoryError:
    """Return the error for an offer that does not fit. `bound` is "at least" or "about"."""
    typical = estimates.subspace_memory(size._replace(layers=_TYPICAL_LAYERS), _TYPICAL_VECTORS)
    remedies = [FIND_CONTROL] if typical <= available else []
    remedies += offer.remedies
    remedies.append("Use a coarser mesh, a lower degree, fewer layers or more machines")
    return MemoryError(
        f"the {offer.name} solve of {bound} {size.unknowns:,} unknowns needs {bound} "
        f"{offer.memory / 1e9:.1f} GB, and there are {available / 1e9:.1f} GB. Do one of these:"
        + "".join(f"\n  {remedy}." for remedy in remedies)
    )
