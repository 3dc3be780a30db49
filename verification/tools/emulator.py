"""An exported controller on a Cortex-M4 that QEMU emulates. `cortex_m4.c` is the other end."""

import shutil
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

_COMPILER = "arm-none-eabi-gcc"
_EMULATOR = "qemu-system-arm"
_PROCESSOR = "-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"
# With -nostdlib the link fails if the file needs any library, even one for doubles.
_OPTIONS = *_PROCESSOR, "-O2", "-ffreestanding", "-nostdlib"
_ADDRESSES = "-Wl,--section-start=.vectors=0,-Ttext=0x100,--entry=start"
# The board's network card is left unconnected, of which QEMU warns.
_BOARD = "-machine", "mps2-an386", "-nodefaults", "-display", "none", "-semihosting"
_CLOCK = "-icount", "shift=8"  # The board's time advances by 256 ns with each instruction.


class StepCost(NamedTuple):
    instructions: int
    stack_bytes: int


class Chip:
    """A processor that is running a controller.

    Attributes:
        flash_bytes: the size of the controller's code and tables.
        state_bytes: the size of its state.
        self_test: what its self-test has returned.
        costs: what each step so far has taken.
    """

    def __init__(self, requests: IO[bytes], replies: IO[bytes], flash_bytes: int) -> None:
        self._requests = requests
        self._replies = replies
        self.flash_bytes = flash_bytes
        summary = self._received(np.int32, 4).tolist()
        self.self_test, self.state_bytes, self._actuators, self._ticks_per_million = summary
        self.costs: list[StepCost] = []

    def step(self, readings: np.ndarray, set_points: Sequence[float]) -> tuple[int, np.ndarray]:
        """Return the step's result and its amplitudes. A linear law has no set-points."""
        self._requests.write(np.array([*readings, *set_points], np.float32).tobytes())
        self._requests.flush()
        result, ticks, stack_bytes = self._received(np.int32, 3).tolist()
        self.costs.append(StepCost(round(1e6 * ticks / self._ticks_per_million), stack_bytes))
        return result, self._received(np.float32, self._actuators).astype(float)

    def _received(self, kind: type[np.generic], count: int) -> np.ndarray:
        size = count * np.dtype(kind).itemsize
        data = self._replies.read(size)
        if len(data) < size:
            raise RuntimeError("the emulated processor has stopped")
        return np.frombuffer(data, kind)


def missing_tools() -> str | None:
    """Return a sentence that says what to install, or None if nothing is missing."""
    if shutil.which(_COMPILER) and shutil.which(_EMULATOR):
        return None
    return (
        f"This study needs {_COMPILER} and {_EMULATOR}. On Debian, run "
        "`sudo apt-get install --no-install-recommends gcc-arm-none-eabi qemu-system-arm`."
    )


@contextmanager
def emulated(source: Path) -> Iterator[Chip]:
    """Yield a chip that runs this file, which `write_c` has written with all three options."""
    compiled = source.with_suffix(".o")
    image = source.with_suffix(".elf")
    subprocess.run([_COMPILER, *_OPTIONS, "-c", source, "-o", compiled], check=True)
    harness = "-include", source.with_suffix(".h"), Path(__file__).with_name("cortex_m4.c")
    subprocess.run([_COMPILER, *_OPTIONS, _ADDRESSES, *harness, compiled, "-o", image], check=True)
    sizes = subprocess.check_output(["arm-none-eabi-size", compiled], text=True)
    text, data = map(int, sizes.splitlines()[1].split()[:2])
    command = _EMULATOR, *_BOARD, *_CLOCK, "-kernel", image
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdin and process.stdout
        try:
            yield Chip(process.stdin, process.stdout, text + data)
        finally:
            process.kill()
