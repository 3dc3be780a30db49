"""Numbers, tables and users' text, as C reads them."""

import string
import textwrap
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

# These bytes may stand in a C string as they are. They include no quote, backslash or comment
# mark, and no question mark, which could start a trigraph.
_PLAIN = frozenset((string.ascii_letters + string.digits + " _-+.,:()[]=").encode())
_INDENT = "    "
_WIDTH = 92  # The numbers on one line take at most so many characters.


class RealType(NamedTuple):
    """A floating-point type of C.

    Attributes:
        family: the first word of its macros in <float.h>.
        suffix: the letter that follows its literals, if any.
    """

    name: str
    family: str
    suffix: str


REAL_TYPES = {
    np.dtype(np.float64): RealType("double", "DBL", ""),
    np.dtype(np.float32): RealType("float", "FLT", "f"),
}


def initialiser(table: np.ndarray) -> str:
    """Return the initialiser of a number, a vector or a matrix. C reads back the very same bits."""
    if table.ndim == 0:
        return _number(table[()])
    if table.ndim == 2:
        return listed([_row(row) for row in table])
    return "{\n" + textwrap.indent("\n".join(_lines(table)), _INDENT) + "\n}"


def listed(entries: list[str]) -> str:
    """Return the initialiser that has each of these entries on a line of its own."""
    return "{\n" + textwrap.indent(",\n".join(entries), _INDENT) + "\n}"


def as_stored(table: np.ndarray) -> np.ndarray:
    """Return the values that C has for a table. The greatest number stands for infinity."""
    return np.nan_to_num(table)


def string_literal(text: str) -> str:
    """Return the text as a C string in UTF-8, with each byte that C could misread in octal."""
    encoded = text.encode("utf-8", "backslashreplace")
    return '"' + "".join(chr(b) if b in _PLAIN else f"\\{b:03o}" for b in encoded) + '"'


def comment_lines(lines: Iterable[str]) -> str:
    """Return the lines for the inside of a block comment, in ASCII.

    No text can end the comment, begin another, form a trigraph or break a line.
    """
    return "\n".join(f" * {_harmless(line)}".rstrip() for line in lines)


def _harmless(line: str) -> str:
    escaped = line.encode("unicode_escape").decode("ascii")
    return escaped.replace("*/", "*\\/").replace("/*", "/\\*").replace("?", "\\?")


def _row(row: np.ndarray) -> str:
    return "{" + "\n ".join(_lines(row)) + "}"


def _lines(vector: np.ndarray) -> list[str]:
    return textwrap.wrap(", ".join(map(_number, vector)), _WIDTH, break_on_hyphens=False)


def _number(value: Any) -> str:
    """Return the literal of one of NumPy's scalars."""
    if value.dtype.kind == "u":
        return f"{value}u"
    if value.dtype.kind == "i":
        return str(value)
    real = REAL_TYPES[value.dtype]
    if np.isinf(value):
        return str(value).replace("inf", f"{real.family}_MAX")
    # Unlike `str`, these two functions do not depend on NumPy's options for printing.
    is_moderate = value == 0 or 1e-4 <= abs(value) < 1e7
    digits = np.format_float_positional if is_moderate else np.format_float_scientific
    return digits(value, trim="0") + real.suffix
