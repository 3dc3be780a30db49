"""Reads the templates, which are plain C apart from these additions.

- `//include NAME` stands for another template.
- `//if A or B`, `//if not A`, `//else` and `//end` keep lines only for some features.
- `$name` stands for a value, as in `string.Template`.
- `REAL` is the floating-point type, and `controller_` is the user's prefix.
"""

import re
from collections.abc import Iterator, Set
from importlib import resources

from fdctrl.controller.handover.c.literals import RealType


def expanded(name: str, features: Set[str]) -> str:
    """Return the template with those that it includes, and only the lines for these features."""
    return "".join(_lines(name, features))


def renamed(code: str, prefix: str, real: RealType) -> str:
    """Return the code with this prefix and this type. It must hold no text of the user's."""
    code = re.sub(r"\bREAL_", f"{real.family}_", code)
    code = re.sub(r"\bREAL\b", real.name, code)
    code = re.sub(r"\b(\d+\.\d+)f\b", rf"\g<1>{real.suffix}", code)
    prefixes = {"controller": prefix, "CONTROLLER": prefix.upper()}
    return re.sub(r"\b(controller|CONTROLLER)(?=_)", lambda match: prefixes[match[0]], code)


def _lines(name: str, features: Set[str]) -> Iterator[str]:
    text = (resources.files(__package__) / "templates" / name).read_text("ascii")
    conditions: list[bool] = []
    for line in text.splitlines(keepends=True):
        match line.split():
            case ["//if", "not", feature]:
                conditions.append(feature not in features)
            case ["//if", *words]:
                conditions.append(not features.isdisjoint(words[::2]))
            case ["//else"]:
                conditions[-1] = not conditions[-1]
            case ["//end"]:
                conditions.pop()
            case ["//include", other] if all(conditions):
                yield from _lines(other, features)
            case _ if all(conditions):
                yield line
