"""Puts a program's C file together, and its header if it has one."""

import re
import string
from collections.abc import Sequence
from typing import NamedTuple

from fdctrl.controller.handover.c.filling import Filling
from fdctrl.controller.handover.c.literals import (
    REAL_TYPES,
    comment_lines,
    initialiser,
    listed,
    string_literal,
)
from fdctrl.controller.handover.c.self_test import SelfTest
from fdctrl.controller.handover.c.tables import program_filling
from fdctrl.controller.handover.c.template import expanded, renamed
from fdctrl.dynamics.program import Program

# A file with none of these features only warns against -ffast-math, so that builds which use that
# option go on working.
_REFUSE_FAST_MATH = {"header", "valid", "monitor", "predictive", "self_test"}


class FileOptions(NamedTuple):
    """The user's choices about the files.

    Attributes:
        prefix: the first word of every name.
        header_name: the name of the header's file, or None if the C file stands alone.
    """

    prefix: str = "controller"
    header_name: str | None = None
    has_self_test: bool = False


def c_texts(
    program: Program, exact: Program, options: FileOptions, description: Sequence[str] = ()
) -> list[str]:
    """Return the text of the C file, and then that of any header.

    The program is the `exact` one, or else a rounded copy of it. The `description` has the lines
    of the first comment.
    """
    filling = program_filling(program, exact)
    checked = filling.tables
    if options.has_self_test:
        filling |= SelfTest(program, exact, bool(options.header_name)).filling(checked.values())
    if options.header_name:
        filling |= Filling({"header"})
    if filling.features & _REFUSE_FAST_MATH:
        filling |= Filling({"refuses_fast_math"})
    code = {
        "step_signature": _step_signature(filling.features),
        "tables": listed([f"{{&controller_{name}, sizeof controller_{name}}}" for name in checked]),
    }
    values = {
        **filling.sizes,
        **{name: initialiser(table) for name, table in filling.tables.items()},
        "TABLES": len(checked),
        "probes": listed(list(map(string_literal, program.probe_names))),
        "actuators": listed(list(map(string_literal, program.actuator_names))),
        "description": comment_lines(description),
        "header_name": options.header_name,
    }

    def text(name: str) -> str:
        # The user's text goes in last, so that nothing takes it for code.
        template = string.Template(expanded(name, filling.features)).safe_substitute(code)
        template = renamed(template, options.prefix, REAL_TYPES[program.law.lower.dtype])
        return string.Template(template).substitute(values)

    return [text("source.c"), text("header.h")] if options.header_name else [text("source.c")]


def checked_prefix(prefix: object) -> str:
    if not isinstance(prefix, str):
        raise TypeError(f"prefix must be a string, not {type(prefix).__name__}")
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", prefix):
        raise ValueError(
            f"prefix must be a letter followed by letters, digits and underscores, not {prefix!r}"
        )
    return prefix


def _step_signature(features: set[str]) -> str:
    has_header = "header" in features
    parameters = ["const REAL *readings"]
    if "set_point" in features:
        parameters += ["REAL set_point", "const REAL *preview"]
    if has_header:
        parameters = ["controller_state *state", *parameters, "const REAL *applied"]
    parameters.append("REAL *amplitudes")
    if has_header:
        return "int32_t controller_step(\n    " + ",\n    ".join(parameters) + ")"
    return "int controller_step(" + ", ".join(parameters) + ")"
