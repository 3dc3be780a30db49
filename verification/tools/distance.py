"""The distance between two controls, whose meshes may differ."""

import firedrake as fd
import numpy as np

import fdctrl

# The cells along a side for the midpoint rule. The ends of the control regions lie on this grid.
_CELLS = 80


def control_distance(solution: fdctrl.ControlSolution, reference: fdctrl.ControlSolution) -> float:
    """Return ‖v − v_ref‖/‖v_ref‖ in L² over space and time, on the unit interval or square."""
    dimension = reference.problem.mesh.geometric_dimension
    # The offsets keep the points off the cells' edges, where the controls may jump.
    ticks = [(np.arange(_CELLS) + 0.5 + 0.01 * axis) / _CELLS for axis in range(dimension)]
    points = np.reshape(np.meshgrid(*ticks), (dimension, -1)).T
    probes = [fd.PointEvaluator(s.problem.mesh, points) for s in (solution, reference)]
    nodes = np.union1d(solution.times, reference.times)
    places, weights = np.polynomial.legendre.leggauss(2)
    squares = np.zeros(2)
    for start, length in zip(nodes, np.diff(nodes), strict=False):
        for time, weight in zip(start + length * (places + 1) / 2, length * weights, strict=True):
            v, v_ref = (
                probe.evaluate(s.control(time))
                for probe, s in zip(probes, (solution, reference), strict=True)
            )
            squares += weight * np.array([np.sum((v - v_ref) ** 2), np.sum(v_ref**2)])
    return float(np.sqrt(squares[0] / squares[1]))
