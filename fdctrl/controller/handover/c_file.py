"""A controller as one self-contained C99 file."""

import re
import string
import textwrap
from typing import cast

import numpy as np

from fdctrl.dynamics.linear_law import LinearLaw
from fdctrl.dynamics.program import Program

# These bytes may stand in a C string as they are. They include no quote, backslash or comment
# mark, and no question mark, which could start a trigraph.
_PLAIN = frozenset((string.ascii_letters + string.digits + " _-+.,:()[]=").encode())
_TEMPLATE = string.Template("""\
/* A controller written by fdctrl. It is C99, allocates nothing, and needs no library.
 *
 * Call ${prefix}_step once in each ${prefix}_period, and hold the amplitudes until the next call.
 * The readings and the amplitudes are in the order of the names below. The function returns 0.
 * If a reading is not finite, or overflows the controller, it returns 1 and changes nothing.
 * ${prefix}_reset starts the controller again.
 *
 * Do not compile this file with -ffast-math, which removes the test for such readings.
 */
#include <float.h>

void ${prefix}_reset(void);
int ${prefix}_step(const double *readings, double *amplitudes);

#define PROBES $probes
#define ACTUATORS $actuators
#define ORDER $order
#define ROWS $rows
#define STRIDE ${stride}UL

const double ${prefix}_period = $period;
const char *const ${prefix}_probes[PROBES] = {$probe_names};
const char *const ${prefix}_actuators[ACTUATORS] = {$actuator_names};

static const struct {
    double lower[ACTUATORS], upper[ACTUATORS];
    double A[ORDER][ORDER], B[ORDER][PROBES], W[ORDER][ACTUATORS];
    double C[ACTUATORS][ORDER], D[ACTUATORS][PROBES];
    double amplitudes[ROWS][ACTUATORS], readings[ROWS][PROBES]; /* The schedule. */
} ${prefix}_data = {
$data
};

static double ${prefix}_state[ORDER];
static unsigned long ${prefix}_count; /* It stops at the schedule's last row. */

static double ${prefix}_dot(const double *row, const double *vector, int size)
{
    double sum = 0.0;
    for (int j = 0; j < size; j++)
        sum += row[j] * vector[j];
    return sum;
}

static int ${prefix}_is_finite(double value)
{
    return value >= -DBL_MAX && value <= DBL_MAX;
}

void ${prefix}_reset(void)
{
    for (int i = 0; i < ORDER; i++)
        ${prefix}_state[i] = 0.0;
    ${prefix}_count = 0;
}

int ${prefix}_step(const double *readings, double *amplitudes)
{
    const unsigned long row = ${prefix}_count / STRIDE, next = row + 1 < ROWS ? row + 1 : row;
    const double share = (double)(${prefix}_count % STRIDE) / STRIDE;
    double error[PROBES], clipped[ACTUATORS], correction[ACTUATORS], state[ORDER];

    for (int i = 0; i < PROBES; i++) {
        const double first = ${prefix}_data.readings[row][i];
        error[i] = readings[i] - (first + share * (${prefix}_data.readings[next][i] - first));
        if (!${prefix}_is_finite(error[i]))
            return 1;
    }
    for (int i = 0; i < ACTUATORS; i++) {
        const double first = ${prefix}_data.amplitudes[row][i];
        const double planned = first + share * (${prefix}_data.amplitudes[next][i] - first);
        const double lower = ${prefix}_data.lower[i], upper = ${prefix}_data.upper[i];
        const double wanted = planned + (${prefix}_dot(${prefix}_data.C[i], ${prefix}_state, ORDER)
            + ${prefix}_dot(${prefix}_data.D[i], error, PROBES));
        if (!${prefix}_is_finite(wanted))
            return 1;
        clipped[i] = wanted < lower ? lower : wanted > upper ? upper : wanted;
        correction[i] = clipped[i] - planned;
    }
    for (int i = 0; i < ORDER; i++) {
        state[i] = ${prefix}_dot(${prefix}_data.A[i], ${prefix}_state, ORDER)
            + ${prefix}_dot(${prefix}_data.B[i], error, PROBES)
            + ${prefix}_dot(${prefix}_data.W[i], correction, ACTUATORS);
        if (!${prefix}_is_finite(state[i]))
            return 1;
    }

    for (int i = 0; i < ORDER; i++)
        ${prefix}_state[i] = state[i];
    for (int i = 0; i < ACTUATORS; i++)
        amplitudes[i] = clipped[i];
    if (next > row)
        ${prefix}_count++;
    return 0;
}

#undef PROBES
#undef ACTUATORS
#undef ORDER
#undef ROWS
#undef STRIDE
""")


def c_text(program: Program, prefix: str) -> str:
    """Return the source, in which the name of every function and variable begins with `prefix`."""
    if not isinstance(prefix, str):
        raise TypeError(f"prefix must be a string, not {type(prefix).__name__}")
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", prefix):
        raise ValueError(
            f"prefix must be a letter followed by letters, digits and underscores, not {prefix!r}"
        )
    law = cast(LinearLaw, program.law)
    feedforward = law.feedforward
    arrays = {
        "lower": law.lower,
        "upper": law.upper,
        **law.compensator.matrices,
        "amplitudes": feedforward.amplitudes,
        "readings": feedforward.readings,
    }
    data = "\n".join(f".{name} = {_initialiser(array)}," for name, array in arrays.items())
    return _TEMPLATE.substitute(
        prefix=prefix,
        probes=len(program.probe_names),
        actuators=len(program.actuator_names),
        order=law.compensator.order,
        rows=len(feedforward.amplitudes),
        stride=feedforward.stride,
        period=repr(float(program.period)),
        probe_names=", ".join(map(_string_literal, program.probe_names)),
        actuator_names=", ".join(map(_string_literal, program.actuator_names)),
        data=textwrap.indent(data, "    "),
    )


def _initialiser(array: np.ndarray) -> str:
    """Return the C initialiser of a vector or a matrix, with DBL_MAX for infinity."""
    if array.ndim == 2:
        rows = textwrap.indent(",\n".join(map(_initialiser, array)), "    ")
        return "{\n" + rows + "\n}"
    numbers = ", ".join(repr(number).replace("inf", "DBL_MAX") for number in array.tolist())
    return "{" + "\n ".join(textwrap.wrap(numbers, 88, break_on_hyphens=False)) + "}"


def _string_literal(text: str) -> str:
    """Return the text as a C string in UTF-8, with each byte that C could misread in octal."""
    encoded = text.encode("utf-8", "backslashreplace")
    return '"' + "".join(chr(b) if b in _PLAIN else f"\\{b:03o}" for b in encoded) + '"'
