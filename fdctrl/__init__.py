"""Controls that drive a PDE exactly to rest, or onto a trajectory, computed with Firedrake."""

from fdctrl.analysis.convergence import ConvergenceStudy, convergence_study
from fdctrl.analysis.estimate import estimate_state
from fdctrl.analysis.fit.fitting import fit_parameters
from fdctrl.analysis.linear_model import linear_model
from fdctrl.analysis.observability.cost import control_cost
from fdctrl.analysis.observability.result import ControlCost
from fdctrl.analysis.placement.find import find_placement
from fdctrl.analysis.region.find import find_region
from fdctrl.analysis.region.result import BestRegion
from fdctrl.bounded.result import BoundedControl
from fdctrl.controller.controller import Controller
from fdctrl.controller.find import find_controller
from fdctrl.controller.predictive.find import find_predictive_controller
from fdctrl.dynamics.probes import Probe
from fdctrl.find import find_control, find_fastest_control
from fdctrl.loading import load
from fdctrl.numerics.fem.terminals import TimeSeries
from fdctrl.numerics.support.errors import (
    IterationError,
    LinearSolveError,
    TimeStepError,
    ToleranceError,
)
from fdctrl.plotting.amplitudes import plot_amplitudes
from fdctrl.plotting.cuts import plot_cut
from fdctrl.plotting.norms import plot_norms
from fdctrl.plotting.snapshots import animate, plot_snapshot
from fdctrl.problem.actuation.actuators import Actuators
from fdctrl.problem.actuation.boundary import Boundary
from fdctrl.problem.control_problem import ControlProblem
from fdctrl.problem.equations import (
    Boussinesq,
    Equation,
    Heat,
    NavierStokes,
    SemilinearHeat,
    Stokes,
)
from fdctrl.problem.regions import Ball, Box
from fdctrl.results.io.meshes import read_mesh
from fdctrl.results.readings import Readings
from fdctrl.results.report import VerificationReport
from fdctrl.simulation.run import Simulation
from fdctrl.simulation.set_points.set_point import SetPoint
from fdctrl.simulation.simulate import simulate
from fdctrl.simulation.targets import SteadyState, Trajectory
from fdctrl.verification.baseline.minimum_norm import minimum_norm_control
from fdctrl.verification.baseline.result import MinimumNormControl
from fdctrl.verification.replay.verify import verify
from fdctrl.weighted.control_solver import ControlSolver
from fdctrl.weighted.feedback.law import FeedbackLaw
from fdctrl.weighted.search.feedback import find_feedback
from fdctrl.weighted.solution.control_solution import ControlSolution
from fdctrl.weighted.spacetime.weights import CarlemanWeights, UniformWeights

__version__ = "0.1.0"

__all__ = [
    "Actuators",
    "Ball",
    "BestRegion",
    "Boundary",
    "BoundedControl",
    "Boussinesq",
    "Box",
    "CarlemanWeights",
    "ControlCost",
    "ControlProblem",
    "ControlSolution",
    "ControlSolver",
    "Controller",
    "ConvergenceStudy",
    "Equation",
    "FeedbackLaw",
    "Heat",
    "IterationError",
    "LinearSolveError",
    "MinimumNormControl",
    "NavierStokes",
    "Probe",
    "Readings",
    "SemilinearHeat",
    "SetPoint",
    "Simulation",
    "SteadyState",
    "Stokes",
    "TimeSeries",
    "TimeStepError",
    "ToleranceError",
    "Trajectory",
    "UniformWeights",
    "VerificationReport",
    "animate",
    "control_cost",
    "convergence_study",
    "estimate_state",
    "find_control",
    "find_controller",
    "find_fastest_control",
    "find_feedback",
    "find_placement",
    "find_predictive_controller",
    "find_region",
    "fit_parameters",
    "linear_model",
    "load",
    "minimum_norm_control",
    "plot_amplitudes",
    "plot_cut",
    "plot_norms",
    "plot_snapshot",
    "read_mesh",
    "simulate",
    "verify",
]
