"""The variational systems, one file to each."""

from fdctrl.formulations.catalogue import DEFAULT, find_statement
from fdctrl.formulations.formulation import Fields, Formulation
from fdctrl.formulations.paper.spaces import Wishes
from fdctrl.formulations.petrov_galerkin import PetrovGalerkin

__all__ = ["DEFAULT", "Fields", "Formulation", "PetrovGalerkin", "Wishes", "find_statement"]
