"""The checks of `fdctrl.problem.data_checks` that other packages import from this path."""

from fdctrl.problem.data_checks import check_data, check_domain, check_series

__all__ = ["check_data", "check_domain", "check_series"]
