"""Install those requirements of setup.cfg that are absent: `install_missing.py EXTRA... -- PIP...`.

What is present is never upgraded, as that could break a user's own build of Firedrake. A
version that fdctrl does not support is an error.
"""

import configparser
import importlib.metadata
import re
import subprocess
import sys
from pathlib import Path


def name_of(requirement: str) -> str:
    return re.split(r"[<>=!~ ]", requirement)[0]


def installed_version(requirement: str) -> str | None:
    try:
        return importlib.metadata.version(name_of(requirement))
    except importlib.metadata.PackageNotFoundError:
        return None


def is_met(requirement: str, version: str) -> bool:
    """Whether the version is within the bounds, each of which is >= or <."""

    def numbers(text: str) -> list[int]:
        parts = re.match(r"[\d.]*", text)[0].strip(".").split(".")
        return [*map(int, filter(None, parts)), 0, 0][:3]

    bounds = re.findall(r"(>=|<)([\d.]+)", requirement)
    return all((numbers(version) < numbers(bound)) == (sign == "<") for sign, bound in bounds)


def main(arguments: list[str]) -> int:
    split = arguments.index("--")
    setup = configparser.ConfigParser()
    setup.read(Path(__file__).parent.parent / "setup.cfg", encoding="utf-8")
    lists = [setup["options.extras_require"][extra] for extra in arguments[:split]]
    requirements = " ".join([setup["options"]["install_requires"], *lists]).split()
    versions = {requirement: installed_version(requirement) for requirement in requirements}
    for requirement, version in versions.items():
        if version and not is_met(requirement, version):
            print(
                f"fdctrl needs {requirement}, but {sys.executable} has {version}. Change that "
                "version, or set PYTHON to an interpreter without Firedrake to get a new build.",
                file=sys.stderr,
            )
            return 1
    missing = [requirement for requirement in requirements if not versions[requirement]]
    if not missing:
        return 0
    print("Installing", *missing, file=sys.stderr)
    pip = [sys.executable, "-m", "pip", "install", "--quiet", *arguments[split + 1 :]]
    return subprocess.call([*pip, *missing])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
