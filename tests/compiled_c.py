"""Compiles an exported controller with strict warnings, and steps it beside the Python one."""

import ctypes
import re
import subprocess

import numpy as np

from fdctrl.controller.handover.c.source import FileOptions, c_texts
from fdctrl.controller.handover.single import in_single_precision

STRICT = [f"-W{name}" for name in ("all", "extra", "pedantic", "conversion", "double-promotion")]
STRICT += "-Wshadow", "-Werror"
OK, REFUSED, FAULT, EXCEEDS_LIMITS = range(4)


def exported(program, folder, *, single=False, header=True):
    """Write the program with its self-test. Return the file, and the program in its precision."""
    written = in_single_precision(program) if single else program
    options = FileOptions("controller", "c.h" if header else None, has_self_test=True)
    for name, text in zip(("c.c", "c.h"), c_texts(written, program, options), strict=False):
        (folder / name).write_text(text)
    return folder / "c.c", written


def check_style(source):
    """The file is also C++, needs no library, has braces, and nests no conditional."""
    as_cpp = "c++", "-std=c++11", "-x", "c++", "-fsyntax-only"
    subprocess.run([*as_cpp, *STRICT, source], check=True)
    bare = source.with_suffix(".o")
    as_c = "cc", "-std=c99", "-O2", "-ffreestanding", "-fno-stack-protector", "-c"
    subprocess.run([*as_c, *STRICT, source, "-o", bare], check=True)
    assert subprocess.check_output(["nm", "--undefined-only", bare]) == b""
    code = re.sub(r"/\*.*?\*/", "", source.read_text(), flags=re.DOTALL)
    assert not re.search(r"\?|\b(long|short|unsigned|goto)\b", code)
    assert not re.search(r"^ *(if|for|while|\} else)\b.*[^{]$", code, re.MULTILINE)
    for _, body in re.findall(r"^( +)if .*\n((?:\1[ }].*\n)*?)\1\}$", code, re.MULTILINE):
        assert not re.search(r"\bif\b", body)


class Firmware:
    """A C file that has a header, as a library with one state."""

    def __init__(self, source, options=("-O1",)):
        header = source.with_suffix(".h").read_text()
        self._real = np.float32 if "const float *readings" in header else np.float64
        self._actuators = int(re.search(r"_ACTUATORS (\d+)", header)[1])
        # A process loads a path only once, so each library has a new name.
        library = source.with_name(f"{len([*source.parent.glob('*.so')])}.so")
        command = "cc", "-std=c99", *STRICT, *options, "-shared", "-fPIC", source, "-o", library
        subprocess.run(command, check=True)
        self.library = ctypes.CDLL(str(library))
        self.state = ctypes.create_string_buffer(b"\x55" * 2**16)
        self.reset()

    def reset(self):
        self.library.controller_reset(self.state)

    def self_test(self):
        return self.library.controller_self_test()

    @property
    def faulty_probe(self):
        return self.library.controller_faulty_probe(self.state)

    def step(self, readings, set_point=None, preview=None, *, applied=None):
        """Return the result, and the amplitudes, which are NaN unless the step has set them."""
        amplitudes = np.full(self._actuators, np.nan, self._real)
        goal = []
        if set_point is not None:
            goal = [np.ctypeslib.as_ctypes_type(self._real)(set_point), self._pointer(preview)]
        inputs = self._pointer(readings), *goal, self._pointer(applied)
        result = self.library.controller_step(self.state, *inputs, amplitudes.ctypes)
        return result, amplitudes.astype(float)

    def _pointer(self, values):
        return None if values is None else np.array(values, self._real).ctypes
