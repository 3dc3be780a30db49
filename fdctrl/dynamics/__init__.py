"""The equation discretised in space, its time steps, and the way in which controls act on it.

Begin with `system`, which holds the semi-discrete equation  E y′ + A(t, y + Z v) = P v + f. The
package `stepping` advances it in time, and `controls` has the protocol by which any kind of control
drives such a run.
"""
