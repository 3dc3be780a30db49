"""The hot plate's predictive controller beside tuned PI loops, and two other devices.

The board is left out unless the environment variable FDCTRL_BOARD_LOGS names its logs' folder.
"""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import firedrake as fd
import numpy as np
import scipy.optimize

import fdctrl
from verification.cases import bounded, logs, oven, thermal
from verification.cases.noisy_plate import LARGEST_POWER
from verification.cases.oven import JOBS, PERIOD, Job, ModalPlate, OvenRuns, Step
from verification.tools.tables import say, write_table

_NEAR = 3.0  # In K, as a root mean square.
# The ranges of a tuning: the logarithms of the gain in W/K and of the reset time in s, the greatest
# power in W, the time by which a profile is led in s, and the weight of the probe in the steel.
_RANGES = (0, 5), (3, 9), (100, LARGEST_POWER), (0, 60), (0, 1)
_POPULATION = 20  # The search has so many tunings for each of their entries.
_GENERATIONS = 15
_STEEL = 2  # The number of the probe in the steel.


def run(output: Path) -> None:
    write_table(output / "predictive_plate.md", _beside_pi_loops())
    write_table(output / "predictive_devices.md", _devices(output))


def pi_loops(tunings: np.ndarray, job: Job, model: ModalPlate) -> Step:
    """Return the steps of a PI loop for each heater, for each column of `tunings`.

    The loops have what a careful engineer would give them. They aim at the readings of the held
    state, and add its powers. They stop integrating at a limit, cap the power to spare the hot
    spots, and lead a known profile. Each reads its nearest probe in the aluminium, and the heaters
    beside the steel mix in the probe there.
    """
    gain, reset = np.exp(tunings[:2, :, np.newaxis])
    cap, lead, steel = tunings[2:, :, np.newaxis]
    distances = np.linalg.norm(np.array(thermal.HEATERS)[:, None] - thermal.THERMOCOUPLES, axis=2)
    steel = steel * (distances[:, _STEEL] < 0.09)
    distances[:, _STEEL] = np.inf
    nearest = distances.argmin(axis=1)
    per_kelvin = np.array(thermal.HOLDING_POWERS) / (thermal.SET_POINT - thermal.AIR)
    rises = model.readings_when_held(per_kelvin) - thermal.AIR
    powers = np.zeros((len(gain), len(per_kelvin)))
    integrals = np.zeros_like(powers)

    def step(time: float, readings: np.ndarray) -> np.ndarray:
        aims = np.interp(time + lead, *oven.PROFILE) if job.is_known else job.set_point(time)
        errors = (aims - thermal.AIR) * rises + thermal.AIR - readings
        errors = (1 - steel) * errors[:, nearest] + steel * errors[:, [_STEEL]]
        wanted = (aims - thermal.AIR) * per_kelvin + gain * errors + integrals
        change = oven.RATE_LIMIT * PERIOD
        least = np.maximum(powers - change, 0)
        allowed = wanted.clip(least, np.minimum(powers + change, cap))
        spare = oven.TOTAL_LIMIT - least.sum(axis=1, keepdims=True)
        asked = (allowed - least).sum(axis=1, keepdims=True)
        powers[:] = least + (allowed - least) * np.minimum(spare / np.maximum(asked, 1e-9), 1)
        integrals[:] += gain * PERIOD / reset * errors * np.isclose(powers, wanted)
        return powers.copy()

    return step


def _figures(runs: dict[str, OvenRuns]) -> dict[str, np.ndarray]:
    """Return each loop's figures, from its runs on one plant."""
    return {
        "heating, within 3 K from (s)": runs["heating"].within_from(_NEAR),
        "dial, within 3 K from (s)": runs["dial"].within_from(_NEAR),
        "warm start (K)": runs["warm start"].errors.max(axis=0),
        "profile (K)": runs["profile"].errors.max(axis=0),
        "hottest (°C)": np.max([run.hottest.max(axis=0) for run in runs.values()], axis=0),
    }


def _worst_figures(
    plates: Sequence[ModalPlate], steps: Callable[[Job], Step], loops: int = 1
) -> dict[str, np.ndarray]:
    """Return each loop's worst figures on any of the plates."""
    figures = [
        _figures({name: plate.run(steps(job), job, loops) for name, job in JOBS.items()})
        for plate in plates
    ]
    return {name: np.max([each[name] for each in figures], axis=0) for name in figures[0]}


def _tuned(plates: Sequence[ModalPlate]) -> np.ndarray:
    """Return the tuning that keeps the plates below their bound, and does all four jobs best.

    Each figure counts as a multiple of what is asked of the predictive controller.
    """

    def costs(tunings: np.ndarray) -> np.ndarray:
        steps = partial(pi_loops, tunings, model=plates[0])
        heating, dial, warm, profile, hottest = _worst_figures(
            plates, steps, tunings.shape[1]
        ).values()
        shares = heating / 290 + (dial - 400) / 220 + warm / 2.5 + profile / 7.5
        return shares + 10 * np.maximum(hottest - oven.HOTTEST, 0)

    return scipy.optimize.differential_evolution(
        costs,
        _RANGES,
        popsize=_POPULATION,
        maxiter=_GENERATIONS,
        tol=0,
        polish=False,
        vectorized=True,
        updating="deferred",
        seed=0,
    ).x


def _beside_pi_loops() -> Iterator[dict[str, object]]:
    plates = [ModalPlate(thermal.plate_mesh(20), name) for name in thermal.PLANTS]
    began = time.process_time()
    controller = oven.controller(thermal.plate_mesh(10))
    say(f"{controller} took {time.process_time() - began:.0f} s.\n{controller.report}\n")
    tuning = _tuned(plates)
    say(f"The PI loops have the gain and the reset time {np.exp(tuning[:2])}, and {tuning[2:]}.\n")
    rivals: dict[str, Callable[[Job], Step]] = {
        "predictive": partial(oven.steps_of, controller),
        "PI loops": partial(pi_loops, tuning[:, np.newaxis], model=plates[0]),
    }
    for name, steps in rivals.items():
        figures = _worst_figures(plates, steps)
        yield {"controller": name} | {key: f"{value[0]:.4g}" for key, value in figures.items()}


def _devices(output: Path) -> Iterator[dict[str, object]]:
    t = fd.Constant(0)
    ramp = fdctrl.SetPoint(300 + 400 * fd.min_value(t / 200, 1))
    sheet = bounded.radiating_plate(6, time=t, target=ramp, final_time=260)
    probes = [fdctrl.Probe((0.05, 0.05)), fdctrl.Probe((0.01, 0.09))]
    controller = fdctrl.find_predictive_controller(sheet, probes, period=2, tolerance=8e-2)
    yield _row("radiating plate, from 300 K to 700 K in 200 s", controller)
    if logs.BOARD_LOGS not in os.environ:
        say(f"The board is left out, since {logs.BOARD_LOGS} is not set.")
        return
    board = logs.board()
    log = logs.board_log("first")
    fitted = fdctrl.fit_parameters(*board, log.times, log.readings, control=log.amplitudes).problem
    problem = fdctrl.ControlProblem(
        fitted.equation,
        fitted.mesh,
        initial=0,
        target=fdctrl.SetPoint(25, where=board.probes),
        region=fitted.region,
        dirichlet=(),
        bounds=(0, 100),
        final_time=300,
    )
    controller = fdctrl.find_predictive_controller(
        problem, board.probes, period=1, within=1.0, noise=0.15, set_points=(10, 30), safe=0
    )
    controller.write_c(output / "board.c", prefix="board", header=True, single=True)
    yield _row("fitted board, 10 to 30 K above the air", controller)


def _row(name: str, controller: fdctrl.Controller) -> dict[str, object]:
    report = controller.report
    assert report
    say(f"{report}\n")
    figures = {"ratio": f"{report.ratio:.1e}", "largest (K)": f"{report.largest_deviation:.3g}"}
    return {"device": name, "order": controller.order, "verdict": report.verdict} | figures
