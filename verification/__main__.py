"""The command line of the studies:  python -m verification [STUDY ...] [--output FOLDER]"""

import argparse
from importlib import import_module
from pathlib import Path

STUDIES = (
    "demo",
    "reference",
    "spectral",
    "convergence",
    "orders",
    "formulations",
    "stability",
    "arrow_hurwicz",
    "inf_sup",
    "defaults",
    "baseline",
    "stationarity",
    "stokes",
    "paper",
    "errata",
    "nonlinear",
    "extensions",
    "devices",
    "bounds",
    "schaefer_turek",
    "de_vahl_davis",
    "betts",
    "feedback",
    "shedding",
    "controller",
    "predictive",
    "firmware",
    "jets",
    "fitting",
    "fit_errors",
    "fit_speed",
    "cost",
    "placement",
    "region",
    "gallery",
    "subspace",
    "automatic",
    "sooner",
    "shortcuts",
    "audit",
    "speed",
    "adjoint_loop",
    "gradients",
    "scaling",
    "solids",
    "flows",
    "memory",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m verification", description="Measure fdctrl.")
    parser.add_argument(
        "studies", nargs="*", metavar="STUDY", help=f"{', '.join(STUDIES)}; all by default"
    )
    parser.add_argument(
        "--output", type=Path, default=Path("results"), help="the folder for tables and figures"
    )
    arguments = parser.parse_args()
    if unknown := [study for study in arguments.studies if study not in STUDIES]:
        parser.error(f"no study is called {unknown[0]!r}: choose from {', '.join(STUDIES)}")
    arguments.output.mkdir(parents=True, exist_ok=True)
    for study in arguments.studies or STUDIES:
        import_module(f"verification.studies.{study}").run(arguments.output)


if __name__ == "__main__":
    main()
