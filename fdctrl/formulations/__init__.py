"""The variational systems, one file to each."""

from fdctrl.formulations.formulation import Fields, Formulation
from fdctrl.formulations.petrov_galerkin import PetrovGalerkin

DEFAULT = "petrov-galerkin"
FORMULATIONS: dict[str, type[Formulation]] = {DEFAULT: PetrovGalerkin}

__all__ = ["DEFAULT", "FORMULATIONS", "Fields", "Formulation"]
