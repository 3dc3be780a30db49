"""The hot plate's controllers as single-precision C, on an emulated Cortex-M4 in closed loop.

It needs Debian's packages gcc-arm-none-eabi and qemu-system-arm, and runs on one rank.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import firedrake as fd
import numpy as np

import fdctrl
from fdctrl.dynamics.law import Action, SetPointAhead
from fdctrl.dynamics.linear_law import Feedforward, LinearLaw
from fdctrl.dynamics.predictive_law import PredictiveLaw
from fdctrl.dynamics.program import Program
from verification.cases.noisy_plate import NOISE, rms
from verification.cases.oven import limited_plants
from verification.cases.thermal import SET_POINT, plate_mesh, slow_probes, three_plants
from verification.tools.emulator import emulated, missing_tools
from verification.tools.tables import say, write_table

_Step = Callable[[np.ndarray], np.ndarray]
_CELLS = 10
_PERIOD = 2.0
_STEPS = 800
_FAILURES = 1, 2  # These results of the C function mean a refused input and a fault.


def run(output: Path) -> None:
    if advice := missing_tools():
        say(advice)
        return
    write_table(output / "firmware.md", _rows(output))


def _rows(output: Path) -> Iterator[dict[str, object]]:
    mesh = plate_mesh(_CELLS)
    probes = slow_probes(valid=(0, 400))
    options: dict[str, Any] = {"period": _PERIOD, "noise": NOISE, "safe": 0}
    right, wrong, light = three_plants(mesh).values()
    linear = fdctrl.find_controller(right, probes, tolerance=3e-2, plants=[wrong, light], **options)
    yield measured(linear, wrong, output / "linear.c")

    right, wrong, light = limited_plants(mesh).values()
    predictive = fdctrl.find_predictive_controller(
        right, probes, set_points=(50, SET_POINT), plants=[wrong, light], **options
    )
    times_ahead = cast(PredictiveLaw, predictive._program.law).times_ahead
    yield measured(predictive, wrong, output / "predictive.c", [SET_POINT] * len(times_ahead))


def measured(
    controller: fdctrl.Controller,
    plant: fdctrl.ControlProblem,
    source: Path,
    set_points: Sequence[float] = (),
) -> dict[str, object]:
    """Run the loop once with the chip and once with `controller.step`, and compare the two."""
    controller.write_c(source, header=True, single=True, self_test=True)
    with emulated(source) as chip:
        if chip.self_test:
            raise RuntimeError(f"the self-test has failed with {chip.self_test}")

        def step(readings: np.ndarray) -> np.ndarray:
            result, amplitudes = chip.step(readings, set_points)
            if result in _FAILURES:
                raise RuntimeError(f"a step on the chip has failed with {result}")
            return amplitudes

        powers, final = _closed_loop(controller, plant, step)
    controller.reset()
    exact_powers, _ = _closed_loop(controller, plant, controller.step)
    desired = fd.Function(final.function_space()).assign(SET_POINT)
    return {
        "controller": source.stem,
        "flash (bytes)": chip.flash_bytes,
        "state (bytes)": chip.state_bytes,
        "stack (bytes)": max(cost.stack_bytes for cost in chip.costs),
        "instructions in a step": max(cost.instructions for cost in chip.costs),
        "difference from `step` (W)": f"{abs(powers - exact_powers).max():.0e}",
        "rms error at T (K)": f"{rms(final, desired):.2f}",
    }


def _closed_loop(
    controller: fdctrl.Controller, plant: fdctrl.ControlProblem, step: _Step
) -> tuple[np.ndarray, fd.Function]:
    """Return each period's powers and the last state, if `step` takes the controller's place."""
    random = np.random.default_rng(0)
    powers = []

    def noisy_step(readings: np.ndarray) -> np.ndarray:
        powers.append(step(readings + NOISE * random.normal(size=len(readings))))
        return powers[-1]

    own = controller._program
    holding = Feedforward(plant.holding[np.newaxis], own.law.target_readings[np.newaxis])
    law = _DeviceLaw(own.law.linearised(), holding, own.law.lower, own.law.upper, noisy_step)
    program = Program(own.period, law, own.probe_names, own.actuator_names)
    device = fdctrl.Controller(controller._frozen, controller._degree, program, controller.probes)
    final = fdctrl.simulate(plant, device, steps=_STEPS).final
    return np.array(powers), final


@dataclass(frozen=True, eq=False)
class _DeviceLaw(LinearLaw):
    """A law whose step a device takes, in place of the compensator. It serves for one run."""

    device: _Step

    def respond(
        self, step: int, memory: np.ndarray, readings: np.ndarray, set_point: SetPointAhead = None
    ) -> Action:
        amplitudes = self.device(readings)
        return Action(amplitudes, amplitudes, memory)
