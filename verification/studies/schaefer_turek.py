"""Flow around a cylinder: the benchmarks 2D-1 and 2D-3 of Schäfer and Turek."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import firedrake as fd

import fdctrl
from verification.cases import devices
from verification.tools.tables import write_table

_REFERENCES = {
    "2D-1, drag": 5.57954,
    "2D-1, lift": 0.010619,
    "2D-1, pressure difference": 0.117520,
    "2D-3, greatest drag": 2.95092,
    "2D-3, greatest lift": 0.47795,
}
_STEPS = 1600


def _greatest_forces() -> list[float]:
    """Return the greatest drag and lift of the benchmark 2D-3.

    Its inflow rises from rest to Re = 100 and falls again, in 8 seconds.
    """
    t = fd.Constant(0.0)
    peak = 1.5 * fd.sin(fd.pi * t / 8)
    target = partial(fdctrl.Trajectory, 0)
    problem = devices.channel(
        devices.channel_mesh(1), peak, target, initial=0, final_time=8, time=t
    )
    run = fdctrl.simulate(problem, steps=_STEPS)
    return devices.force_coefficients(run, mean_speed=1).max(axis=0).tolist()


def _rows() -> Iterator[dict[str, object]]:
    values = [*devices.steady_benchmark(1), *_greatest_forces()]
    for (name, reference), value in zip(_REFERENCES.items(), values, strict=True):
        yield {
            "quantity": name,
            "fdctrl": f"{value:.6g}",
            "reference": reference,
            "difference": f"{value / reference - 1:+.2%}",
        }


def run(output: Path) -> None:
    write_table(output / "schaefer_turek.md", _rows())
