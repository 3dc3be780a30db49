"""A user's PETSc options for the solves in space, and the call during which they apply."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from firedrake.petsc import PETSc
from petsctools import OptionsManager, flatten_parameters

from fdctrl.numerics.support.warn import warn

_EXAMPLE = 'such as {"ksp_type": "cg", "pc_type": "gamg"}'


@dataclass(frozen=True, eq=False)
class Options:
    """Flattened options. `used` collects the names of those that PETSc has read."""

    parameters: dict[str, Any]
    prefix: str | None = None
    used: set[str] = field(default_factory=set)


class AppliedOptions:
    """Applies `Options` to one of PETSc's Krylov solvers (a KSP).

    Some parts of a KSP read their options only when they are first used. So each setup and each
    solve must run inside `in_database`.
    """

    def __init__(self, options: Options) -> None:
        self._used = options.used
        self._manager = OptionsManager(options.parameters, options.prefix, default_prefix="fdctrl_")
        self.parameters: dict[str, Any] = self._manager.parameters

    def configure(self, ksp: PETSc.KSP) -> None:
        with self.in_database():
            ksp.setOptionsPrefix(self._manager.options_prefix)
            ksp.setFromOptions()

    @contextmanager
    def in_database(self) -> Iterator[None]:
        """Let PETSc read the options. Raises ValueError if it cannot apply them."""
        database = PETSc.Options()
        prefix = self._manager.options_prefix
        with self._manager.inserted_options():
            try:
                yield
            except PETSc.Error as error:
                reason = str(error).strip().splitlines()[-1].split("] ", 1)[-1]
                raise ValueError(
                    f"PETSc refused solver_parameters: {reason}. Correct them, or leave them out "
                    "so that fdctrl chooses the solver"
                ) from error
            self._used.update(name for name in self.parameters if database.used(prefix + name))


_current: ContextVar[Options | None] = ContextVar("options", default=None)


def current_options() -> Options | None:
    """Return the options of the enclosing `solving_with`, if there are any."""
    return _current.get()


@contextmanager
def solving_with(solver_parameters: Mapping[str, Any] | None) -> Iterator[None]:
    """Check a user's `solver_parameters`, and apply them to each `SolverChoice` made in the block.

    The parameters belong to a call, and not to a problem or a result, so they are never saved. A
    warning at the end of the block names any that no solver has read.
    """
    options = _checked(solver_parameters)
    token = _current.set(options or _current.get())
    try:
        yield
    finally:
        _current.reset(token)
    if options is None:
        return
    if unused := sorted(set(options.parameters) - options.used):
        warn(
            f"no solve in space used these solver_parameters: {', '.join(unused)}. Check their "
            "spelling, and that they belong to the chosen ksp_type and pc_type"
        )


def _checked(parameters: object) -> Options | None:
    """Return the flattened options, or None if there are none. Bad options raise an error."""
    if not isinstance(parameters, Mapping | None):
        raise TypeError(
            f"solver_parameters must be a dict of PETSc options, {_EXAMPLE}, not {parameters!r}"
        )
    if not parameters:
        return None
    if not all(isinstance(name, str) for name in parameters):
        raise TypeError(f"the keys of solver_parameters must be names of options, {_EXAMPLE}")
    flat = dict(flatten_parameters(dict(parameters)))
    for name, value in flat.items():
        if not isinstance(value, str | Real | None):
            raise TypeError(
                f"solver_parameters[{name!r}] must be a string, a number or None, not {value!r}"
            )
        is_for_another_solver = name in ("preset", "mat_type") or name.startswith("snes_")
        is_malformed = name.startswith("-") or " " in name
        if is_for_another_solver or is_malformed:
            raise ValueError(
                f"solver_parameters cannot set {name!r}: here they are the options of a linear "
                f"solve in space, {_EXAMPLE}"
            )
    # A trial on an empty solver shows at once whether PETSc refuses the options.
    ksp = PETSc.KSP().create(PETSc.COMM_SELF)
    try:
        AppliedOptions(Options(flat)).configure(ksp)
    finally:
        ksp.destroy()
    return Options(flat)
