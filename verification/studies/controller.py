"""The hot plate's controller on a wrong plant, and the time of its design beside pyMOR's.

pyMOR comes with the extra `studies`.
"""

import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

import fdctrl
from fdctrl.controller.design.goal import Goal
from fdctrl.controller.design.lqg import filter_gain, regulator_gain
from fdctrl.controller.design.model import SmallModel
from fdctrl.controller.projection import Projection
from fdctrl.dynamics.system import DeviationSystem
from fdctrl.problem.control_problem import frozen
from verification.cases import noisy_plate
from verification.cases.noisy_plate import NOISE, PERIOD, PROBES, WRONG, Matrices
from verification.cases.thermal import plate_mesh
from verification.tools.tables import write_table
