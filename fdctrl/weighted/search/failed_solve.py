"""The cause of a space-time solve that has failed, as far as the search has evidence of it."""

from fdctrl.numerics.support.errors import Failure
from fdctrl.weighted.petrov_galerkin.subspace.growth import BasisTooLarge
from fdctrl.weighted.solver_base.diagnostics import IllConditioned

# A state that is cheap to control has a resistance of about 100 or less.
_RESISTANCE_OF_A_COSTLY_CONTROL = 1e3
# Beyond this stiffness, the round-off of the fastest modes is as large as the slowest ones.
_MOST_STIFFNESS = 1e16
# A cost is a square, so growth by more e-folds than this can take it beyond double precision.
_MOST_GROWTH = 18

_TOO_COSTLY = Failure(
    "actuation",
    "The control that this needs is too costly to compute, as when diffusion barely links the "
    "region to the rest of the domain within T. Lengthen final_time or widen the region.",
)
_TOO_COSTLY_FOR_ACTUATORS = Failure(
    "actuation",
    "The control that this needs is too costly to compute, as when the actuators hardly reach some "
    "part of the state within T. Lengthen final_time, or add actuators or move them: "
    "find_placement chooses where.",
)


def failure_of_a_solve(
    error: Exception, resistance: float, stiffness: float, growth: float, has_actuators: bool
) -> Failure | None:
    """Return the failure that an error of the subspace solver stands for, or None for any other.

    Args:
        error: the error that ended the search.
        resistance: the greatest product, in any solve that succeeded, of the weight's growth and
            the share of the initial distance that its stop left. An optimal control leaves much of
            the state under a heavy weight only if removing it would cost even more.
        stiffness: the number of e-folds by which the mesh's fastest mode decays within T.
        growth: the number of e-folds by which the uncontrolled state grows within T, or else 0.
        has_actuators: whether the control is made of `Actuators`, and is not a field in a region.
    """
    too_costly = _TOO_COSTLY_FOR_ACTUATORS if has_actuators else _TOO_COSTLY
    is_costly = resistance > _RESISTANCE_OF_A_COSTLY_CONTROL
    if isinstance(error, BasisTooLarge):
        remedy = (
            "It must hold every mode that decays slowly: raise the tolerance, lengthen final_time "
            "or use a coarser mesh."
        )
        too_large = Failure("memory", f"An attempt failed: {error}. {remedy}")
        return too_costly if is_costly else too_large
    if not isinstance(error, IllConditioned):
        return None
    if stiffness > _MOST_STIFFNESS:
        advice = (
            f"The mesh has a mode that decays by {stiffness:.0e} e-folds within T, which is beyond "
            "double precision: remove its tiniest cells, or raise its least capacity."
        )
    elif growth > _MOST_GROWTH:
        return Failure(
            "actuation",
            "The control that this needs is too costly to compute, since the state grows by "
            f"{growth:.0f} e-folds within T without one. Widen the region, or add actuators, so "
            "that the control acts wherever the state grows. To choose their places, call "
            "find_placement.",
        )
    elif is_costly:
        return too_costly
    else:
        advice = (
            "Nothing shows that the control is costly. Remove any tiny or flat cells, choose units "
            "in which the data are nearer to 1, or raise the tolerance."
        )
    return Failure("solver", f"An attempt failed: {error.symptom}. {advice}")
