"""Install those requirements of setup.cfg that are absent: `install_missing.py EXTRA... -- PIP...`.

What is present is never upgraded, as that could break a user's own build of Firedrake.
"""

import configparser
import importlib.metadata
import re
import subprocess
import sys
from pathlib import Path


def is_installed(requirement: str) -> bool:
    try:
        importlib.metadata.version(re.split(r"[<>=!~ ]", requirement)[0])
    except importlib.metadata.PackageNotFoundError:
        return False
    return True


def main(arguments: list[str]) -> int:
    split = arguments.index("--")
    setup = configparser.ConfigParser()
    setup.read(Path(__file__).parent.parent / "setup.cfg", encoding="utf-8")
    lists = [setup["options.extras_require"][extra] for extra in arguments[:split]]
    requirements = " ".join([setup["options"]["install_requires"], *lists]).split()
    missing = [requirement for requirement in requirements if not is_installed(requirement)]
    if not missing:
        return 0
    print("Installing", *missing, file=sys.stderr)
    pip = [sys.executable, "-m", "pip", "install", "--quiet", *arguments[split + 1 :]]
    return subprocess.call([*pip, *missing])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
