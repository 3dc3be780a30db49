"""What an Arrow–Hurwicz iteration did."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ArrowHurwiczHistory:
    """Each entry is that after one more step.

    Attributes:
        field_changes: the paper's first error, ‖xⁿ − xⁿ⁻¹‖/‖xⁿ‖ in L² over space and time.
        multiplier_changes: its second, the same for λ.
        residuals: the norm of the system's residual, relative to that of the load.
    """

    field_changes: tuple[float, ...]
    multiplier_changes: tuple[float, ...]
    residuals: tuple[float, ...]
