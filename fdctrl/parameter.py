"""Numbers in forms, such that a new value compiles nothing."""

import firedrake as fd


class Parameter(fd.Constant):
    """A `Constant` whose value has no effect on the compiled kernel.

    UFL orders the terms of a sum by their `repr`. A plain `Constant` shows its value there, so
    new values can reorder a form, which then takes ten seconds to compile again.
    """

    def __repr__(self) -> str:
        return f"Parameter(count={self.count():012d})"
