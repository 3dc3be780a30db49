"""Reference solutions on the unit interval and square, with no mesh, no Firedrake and no fdctrl.

The solver maximises the dual problem by Galerkin's method. In space it uses the slowest
eigenfunctions of the heat or Stokes operator, which it computes from polynomials that satisfy the
boundary conditions. For Stokes they are curls of stream functions, so no pressure is needed. In
time it uses continuous piecewise quartics. The least norm comes from the controllability Gramian of
the same eigenfunctions.
"""
