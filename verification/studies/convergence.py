"""How the errors fall with the cells, the layers, the degree and the stop, for several weights."""

from collections.abc import Iterator
from pathlib import Path

import matplotlib.figure

import fdctrl
from verification.cases.heat import CASES
from verification.tools.tables import save_figure, say

CASE = CASES["heat1d_slow"]
REFERENCE = {key: getattr(CASE.reference, key) for key in ("cost", "control_norm", "state_norm")}
REPLAY = {"ratio": lambda solution: fdctrl.verify(solution, steps=4000).ratio}


def together() -> fdctrl.ConvergenceStudy:
    """Refine the cells and the time layers together."""
    return fdctrl.convergence_study(
        lambda n: CASE.solve(n, layers=n),
        (10, 20, 40, 80),
        name="cells and layers",
        reference=REFERENCE,
    )


def _studies() -> Iterator[tuple[str, fdctrl.ConvergenceStudy]]:
    yield "together", together()
    families = {
        "space": ("cells", (5, 10, 20, 40), lambda n: CASE.solve(n, layers=200)),
        "time": ("layers", (8, 12, 16, 24), lambda n: CASE.solve(160, layers=n)),
        "degree": (
            "degree",
            (1, 2, 3, 4),
            lambda k: CASE.solve(10, layers=40, degree=k, time_degree=k),
        ),
        "stop": ("T − T*", (0.6, 0.5, 0.4, 0.3), lambda tau: CASE.solve(80, stop=1 - tau)),
    }
    for key, (name, values, solve) in families.items():
        study = fdctrl.convergence_study(
            solve, values, name=name, reference=REFERENCE, measures=REPLAY
        )
        yield key, study
    for chi in (0.5, 2, 8):
        yield f"weights_{chi}", _with_uniform_weights(chi)


def _with_uniform_weights(chi: float) -> fdctrl.ConvergenceStudy:
    """Refine the cells and the layers. Each χ has its own optimum, which a far finer run gives."""

    def solve(n: int) -> fdctrl.ControlSolution:
        return CASE.solve(n, layers=n, weights=fdctrl.UniformWeights(chi))

    name = f"cells and layers, χ = {chi}"
    return fdctrl.convergence_study(
        solve, (10, 20, 40, 80), name=name, reference=solve(320), measures=REPLAY
    )


def run(output: Path) -> None:
    figure = matplotlib.figure.Figure(figsize=(15, 7.5), layout="constrained")
    for axes, (key, study) in zip(figure.subplots(2, 4).flat, _studies(), strict=True):
        say(f"{study}\n")
        study.write_csv(output / f"convergence_{key}.csv")
        study.plot(axes)
    save_figure(figure, output / "convergence.png")
