"""The instant whose data define a steady target, if a source or a coefficient depends on time."""

import math

import numpy as np

from fdctrl.numerics.fem.sampling import Sampler
from fdctrl.numerics.support.parallel import largest
from fdctrl.problem.frozen import FrozenProblem

# The data are compared at these multiples of T, which no ordinary period divides evenly.
_LONG_AFTER = 10 * np.array([1.0, math.sqrt(2), math.e])
_AT_REST = 1e-3  # Data have come to rest if they then change by this share of their change so far.


def instant_of_rest(problem: FrozenProblem) -> float:
    """Return a time at which a load has passed, or T if the data never come to rest.

    The data at T itself would not serve, since a load may be on just then.
    """
    late = problem.final_time * _LONG_AFTER
    comm = problem.mesh.comm
    for data in problem.changing_data:
        sampler = Sampler(problem.mesh, data, problem.time)
        with np.errstate(over="ignore", invalid="ignore"):
            last = sampler(late[0])
            changes = [
                largest(comm, np.nan_to_num(abs(values - last), nan=np.inf, posinf=np.inf))
                for values in sampler.over([*late[1:], *problem.sample_times])
            ]
        later_change = max(changes[: len(late) - 1])
        if later_change == math.inf or later_change > _AT_REST * max(changes):
            return problem.final_time
    return float(late[0])
