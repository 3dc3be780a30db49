"""The short pulses in a problem's data, around which a run must shorten its steps."""

import numpy as np

from fdctrl.numerics.fem.expressions import depends_on, series_in
from fdctrl.numerics.fem.series_pulses import series_pulses
from fdctrl.numerics.fem.switches import short_pulses
from fdctrl.problem.frozen import FrozenProblem


def pulses_until(problem: FrozenProblem, end: float) -> np.ndarray:
    """Return rows of (start, end) for the pulses from t = 0 until a time, which may be after T."""
    changing = [data for data in problem.expressions if depends_on(data, problem.time)]
    in_formulas = short_pulses(changing, problem.time, end)
    in_series = (series_pulses(each.snapshots, end) for each in series_in(*problem.expressions))
    return np.unique(np.vstack([in_formulas, *in_series]), axis=0)
