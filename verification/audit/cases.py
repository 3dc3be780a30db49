"""The families of problems. Each is on the unit interval or square, and ends at T = 1.

    y_t − ∇·(ν ∇y) + b y_x + (G + iω) y + c y³ = f + Σ aₖ(t) shapeₖ

If ω is not zero, y is complex, and fdctrl gets its two parts as a system.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import pi
from typing import Any, Literal

import numpy as np

# A function f(m, *x) of the coordinates x. The namespace m supplies sin, exp and where, so that one
# formula serves both for NumPy arrays and for UFL.
Formula = Callable[..., Any]
Interval = tuple[float, float]
Random = np.random.Generator


@dataclass(frozen=True)
class AuditCase:
    """One problem, and what is asked of fdctrl.

    Attributes:
        cells: the number of cells along a side.
        shapes: the actuators' shapes.
        potential, velocity, rotation, cubic: G, b, ω and c in the equation above.
        left: the condition at x = 0. With "flux" or "value", the one actuator acts there. At x = 1
            the state is zero, unless the domain is periodic.
        edges: the points at which the data jump or are steep.
        kick: an interval of time, and what is added to G in it.
        heating: an interval of time, and the source f in it. The target is then a `Trajectory`.
        pulse: an interval of time, and what is added to a given control's first amplitude in it.
        zone, window: where and when the state's upper bound holds, if `measure` is "bound".
        has_target: whether the target is the steady state cos 2x, and not zero.
        measure: what is judged: the argument `tolerance` or `within`, or a bound on the state.
        find: what fdctrl must find: amplitudes ("control"), a free "field", or a "controller".
            With None, fdctrl only verifies a given control.
        options: further arguments of the `find_` call.
        probes: the points that a controller reads.
        is_resolved: whether the mesh resolves the data.
    """

    cells: int
    diffusivity: Formula
    initial: Formula
    shapes: tuple[Formula, ...]
    dimension: int = 1
    left: Literal["zero", "periodic", "flux", "value", "axis"] = "zero"
    potential: float = 0.0
    velocity: float = 0.0
    rotation: float = 0.0
    cubic: float = 0.0
    edges: tuple[float, ...] = ()
    kick: tuple[Interval, float] | None = None
    heating: tuple[Interval, Formula] | None = None
    pulse: tuple[Interval, float] | None = None
    zone: Interval = (0.0, 1.0)
    window: Interval | None = None
    has_target: bool = False
    measure: Literal["tolerance", "within", "bound"] = "tolerance"
    find: Literal["control", "field", "controller"] | None = None
    options: dict[str, Any] = field(default_factory=dict)
    probes: tuple[float, ...] = ()
    is_resolved: bool = True


def log_uniform(random: Random, least: float, greatest: float) -> float:
    return float(least * (greatest / least) ** random.random())


def _uniform(value: float) -> Formula:
    return lambda m, *x: value


def _box(centre: float, width: float, inside: float, outside: float = 0.0) -> Formula:
    return lambda m, x: m.where(abs(x - centre) < width / 2, inside, outside)


def _bell(centre: float, width: float, height: float = 1.0) -> Formula:
    return lambda m, x: height * m.exp(-(((x - centre) / width) ** 2))


def _sum(first: Formula, second: Formula) -> Formula:
    return lambda m, *x: first(m, *x) + second(m, *x)


def _product(along: Formula, across: Formula) -> Formula:
    return lambda m, x, y: along(m, x) * across(m, y)


def _waves(random: Random, highest: int, turns: int = 1) -> Formula:
    """Return the slowest sine, plus a random share of a sine up to `highest` times as fast."""
    number = int(random.integers(2, highest + 1))
    share = random.uniform(-0.8, 0.8)
    return lambda m, x: m.sin(turns * pi * x) + share * m.sin(turns * number * pi * x)


def _short_interval(
    random: Random, *, longest: float = 5e-3, may_end_at_T: bool = False
) -> Interval:
    length = log_uniform(random, 1e-5, longest)
    start = 1 - length if may_end_at_T and random.random() < 0.4 else random.uniform(0.3, 0.98)
    return start, min(start + length, 1.0)


def _rod(random: Random, share_found: float = 0.0) -> AuditCase:
    """Return a rod with smooth data on a coarse mesh, which each family then changes.

    `share_found` is the probability that fdctrl must find the control, and not only verify one.
    """
    centres = random.uniform(0.15, 0.4), random.uniform(0.55, 0.85)
    return AuditCase(
        cells=int(random.integers(6, 21)),
        diffusivity=_uniform(log_uniform(random, 0.03, 0.4)),
        initial=_waves(random, 4),
        shapes=tuple(_bell(centre, random.uniform(0.17, 0.25)) for centre in centres),
        potential=random.uniform(-3, 1),
        measure="within" if random.random() < 0.4 else "tolerance",
        find="control" if random.random() < share_found else None,
    )


def diffusion(random: Random) -> AuditCase:
    case = _rod(random, share_found=0.2)
    kind = random.integers(5)
    if kind == 0:  # The start jumps inside a cell.
        centre = random.uniform(0.4, 0.6)
        width = random.uniform(0.4, 0.6)
        edges = centre - width / 2, centre + width / 2
        return replace(case, initial=_box(centre, width, 1.0), edges=edges)
    if kind == 1:
        return replace(case, has_target=True)
    if kind == 2:  # The control is a free field on 0.2 < x < 0.6.
        return replace(case, cells=5 * int(random.integers(1, 4)), find="field", edges=(0.2, 0.6))
    if kind == 3:  # The mesh is large enough for two grids.
        return replace(case, cells=1000)
    return case


def advection(random: Random) -> AuditCase:
    case = _rod(random, share_found=0.08)
    if random.random() < 0.4:
        return replace(case, velocity=log_uniform(random, 2, 15) * case.diffusivity(None))
    waves = _waves(random, 2, turns=2)
    share = log_uniform(random, 0.01, 1)
    return replace(
        case,
        cells=int(random.integers(12, 41)),
        left="periodic",
        diffusivity=_uniform(log_uniform(random, 0.005, 0.05)),
        potential=0.0,
        velocity=log_uniform(random, 0.5, 100),
        initial=lambda m, x: 1 + share * waves(m, x),
        shapes=(_uniform(1.0),),
    )


def oscillation(random: Random) -> AuditCase:
    return replace(_rod(random), rotation=log_uniform(random, 3, 300))


def thin_layer(random: Random) -> AuditCase:
    case = replace(_rod(random, share_found=0.1), is_resolved=False)
    centre = random.uniform(0.3, 0.9)
    width = log_uniform(random, 5e-4, 2e-2)
    case = replace(case, edges=(centre - width / 2, centre + width / 2))
    thin = _box if random.random() < 0.5 else _bell
    mass = random.uniform(0.02, 0.3)
    usual = case.diffusivity(None)
    kind = random.integers(6)
    if kind == 0:  # An insulating layer.
        return replace(case, diffusivity=_box(centre, width, usual * width / mass / 2, usual))
    if kind == 1:  # A jump in the diffusivity, which may lie very near to a node.
        node = round(centre * case.cells) / case.cells
        place = node - log_uniform(random, 0.01, 0.9) / case.cells
        other = usual * log_uniform(random, 0.1, 10)
        return replace(
            case, diffusivity=lambda m, x: m.where(x < place, usual, other), edges=(place,)
        )
    if kind == 2:  # A spike in the initial state.
        return replace(case, initial=_sum(case.initial, thin(centre, width, mass / width)))
    if kind == 3:  # A spot in an insulator, which lasts until T.
        slow = _uniform(width**2 * log_uniform(random, 0.01, 10))
        initial = _sum(case.initial, thin(centre, width, random.uniform(1, 5)))
        return replace(case, diffusivity=slow, initial=initial, find=None)
    if kind == 4:  # Ripples that are finer than the mesh, and last until T.
        number = int(random.integers(20, 60))
        height = random.uniform(0.3, 2)
        slow = _uniform(log_uniform(random, 0.1, 3) / (pi * number) ** 2)
        initial = _sum(case.initial, lambda m, x: height * m.sin(number * pi * x))
        edges = tuple(np.linspace(0, 1, 31)[1:-1])
        return replace(case, diffusivity=slow, initial=initial, edges=edges, find=None)
    # A narrow actuator.
    return replace(case, shapes=(case.shapes[0], thin(centre, width, 0.3 / width)))


def short_pulse(random: Random) -> AuditCase:
    case = _rod(random)
    if random.random() < 0.4:
        start, end = _short_interval(random, longest=0.3)  # A long one is two separate jumps.
        return replace(case, kick=((start, end), random.uniform(-1, 1) / (end - start)))
    start, end = _short_interval(random, may_end_at_T=True)
    return replace(case, pulse=((start, end), random.uniform(-1, 1) / (end - start)))


def wall(random: Random) -> AuditCase:
    case = replace(_rod(random, share_found=0.2), shapes=(_uniform(1.0),), edges=(0.0,))
    case = replace(case, diffusivity=_uniform(log_uniform(random, 0.15, 0.6)))
    case = replace(case, left="value" if random.random() < 0.6 else "flux")
    if case.find or random.random() < 0.6:
        return case
    return replace(case, pulse=(_short_interval(random, may_end_at_T=True), random.uniform(-2, 2)))


def state_bound(random: Random) -> AuditCase:
    """The state starts below zero, and a pulse of the control or of the source drives it above."""
    case = _rod(random)
    case = replace(case, measure="bound", initial=lambda m, x: -m.sin(pi * x) / 2, potential=0.0)
    start, end = (
        _short_interval(random) if random.random() < 0.5 else (0.2, random.uniform(0.3, 0.5))
    )
    case = replace(case, pulse=((start, end), random.uniform(1.5, 3) / (end - start)))
    centre = random.uniform(0.1, 0.6)
    kind = random.integers(6)
    if kind == 0:
        return replace(case, zone=(centre, centre + log_uniform(random, 3e-4, 0.3)))
    if kind == 1:
        return replace(case, window=_short_interval(random))
    if kind == 2:
        interval = _short_interval(random)
        source = _bell(centre, 0.2, random.uniform(0.5, 1) / (interval[1] - interval[0]))
        return replace(case, heating=(interval, source), pulse=None)
    if kind == 3:  # A wire on the axis of a cylinder.
        radius = log_uniform(random, 3e-4, 1e-2)
        wire = _box(0.0, 2 * radius, 0.05 / radius**2)
        pulse = (0.2, 0.4), random.uniform(2, 4)
        changes: dict[str, Any] = {"left": "axis", "edges": (radius,), "is_resolved": False}
        return replace(case, shapes=(wire, case.shapes[1]), pulse=pulse, **changes)
    if kind == 4 and random.random() < 0.5:
        return replace(case, find="control")
    return case


def nonlinear(random: Random) -> AuditCase:
    case = _rod(random, share_found=0.1)
    return replace(case, cubic=log_uniform(random, 0.2, 5), potential=random.uniform(-4, 0))


def controller(random: Random) -> AuditCase:
    case = replace(_rod(random), find="controller")
    period = float(random.choice([0.02, 0.03, 0.05]))
    if random.random() < 0.2:  # No actuator reaches the fourth sine, which barely decays or grows.
        rate = random.uniform(-0.1, 0.1)
        diffusivity = 0.05
        return replace(
            case,
            cells=int(random.integers(3, 7)),
            diffusivity=_uniform(diffusivity),
            potential=rate - diffusivity * (4 * pi) ** 2,
            initial=lambda m, x: m.sin(pi * x) + 0.002 * m.sin(4 * pi * x),
            shapes=tuple(lambda m, x, n=n: m.sin(n * pi * x) for n in (1, 2, 3)),
            probes=(0.25, 0.5, 0.75),
            options={"period": period},
            is_resolved=False,
        )
    noise = log_uniform(random, 1e-4, 3e-2) if random.random() < 0.5 else None
    probes = random.uniform(0.2, 0.4), random.uniform(0.6, 0.8)
    return replace(case, probes=probes, options={"period": period, "noise": noise})


def square(random: Random) -> AuditCase:
    case = _rod(random, share_found=0.2)
    along = _waves(random, 3)
    across = _waves(random, 2)
    centres = np.array([(0.3, 0.3), (0.3, 0.7), (0.7, 0.5)]) + random.uniform(-0.1, 0.1, (3, 2))
    is_large = random.random() < 0.4
    cells = 23 if is_large else int(random.integers(5, 11))
    speed = random.uniform(2, 10) * case.diffusivity(None)
    has_advection = random.random() < 0.4
    return replace(
        case,
        dimension=2,
        cells=cells,
        initial=_product(along, across),
        shapes=tuple(_product(_bell(x, 0.25), _bell(y, 0.25)) for x, y in centres),
        velocity=speed if has_advection else 0.0,
        find="control" if is_large and random.random() < 0.5 else case.find,
        options={"solver_parameters": {"pc_type": "mg"}} if is_large else {},
    )


# Each family, with how many of every 25 problems it has.
FAMILIES: dict[Callable[[Random], AuditCase], int] = {
    diffusion: 4,
    advection: 3,
    oscillation: 2,
    thin_layer: 3,
    short_pulse: 2,
    wall: 3,
    state_bound: 3,
    nonlinear: 2,
    controller: 2,
    square: 1,
}
_FAMILY_CYCLE = [family for family, count in FAMILIES.items() for _ in range(count)]


def draw(seed: int) -> tuple[str, AuditCase, Random]:
    """Return the name of the seed's family, its problem, and the generator for its goal."""
    family = _FAMILY_CYCLE[seed % len(_FAMILY_CYCLE)]
    random = np.random.default_rng(seed)
    return family.__name__.replace("_", " "), family(random), random
