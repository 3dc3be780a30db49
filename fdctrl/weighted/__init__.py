"""The paper's method: the control that minimises a cost whose weights blow up at the final time.

Let u = y − ȳ be the state's deviation from its target, and v the control. The method minimises

    J = ½ ∬ ρ² |u|² + ½ ∬_ω ρ0² |v|²,    where  ρ = exp(χ/τ),  ρ0 = τ^{3/2} ρ  and  τ = T − t,

subject to the equation for u. The weights tend to infinity at T, so a finite cost forces u(T) = 0.
The optimality conditions are a boundary value problem in space and time for u and an adjoint state
p. Finite elements solve this problem for all times at once, up to a time T* just before T, and the
control is then v = −p/ρ0².

Read the package in this order, each part beside the named section of the manual.

1. `spacetime/weights.py` defines ρ and ρ0.
   See docs/method.md, "Why the cost has weights", "Units" and "The stop".
2. `spacetime/profiles.py` gives the paper's shape of χ in space.
   See docs/method.md, "Weights".
3. `spacetime/layers.py` places the time nodes.
   See docs/method.md, "Time layers".
4. `spacetime/time_basis.py`, `spacetime/cylinder.py` and `spacetime/weighted_cylinder.py` build
   the elements in time and the space-time mesh, with the weights on that mesh.
   See docs/method.md, "Discretisation".
5. `spacetime/optimality.py` and `spacetime/fields.py` give the control in terms of u and p.
   See docs/method.md, "The dual problem" and "Control on the boundary".
6. `petrov_galerkin/forms.py` states the default system, and is the heart of the method.
   See docs/method.md, "The change of variables", "Discretisation" and "Flows".
7. `control_solver.py` sets up and solves a system, and `solution/` holds the result.
   See docs/method.md, "Discretisation".
8. `solver_base/` has what all the solvers share, including the nonlinear iteration.
   See docs/method.md, "Nonlinear equations".
9. `petrov_galerkin/` solves the default system. `petrov_galerkin/terms.py` writes the matrix as a
   sum of Kronecker products, and `petrov_galerkin/choice.py` picks one of three solvers.
   See docs/solvers.md, "Which solver is used".
10. `petrov_galerkin/subspace/` solves on a small basis in space, which grows as it is needed.
    See docs/solvers.md, "The subspace solver".
11. `petrov_galerkin/full/` and `petrov_galerkin/multigrid/` solve on the whole mesh.
    See docs/solvers.md, "The direct solver" and "Space-time multigrid".
12. `search/` refines the discretisation until a simulation confirms that the control works.
    See docs/method.md, "How `find_control` chooses".
13. `feedback/` applies the same control as a function of the present state.
    See docs/feedback.md, "Finding a law" and "In your own time loop".
14. `paper/` has the paper's own ten formulations, which are alternatives to the default system.
    See docs/formulations.md, "The systems".
15. `taped_cost.py` and `petrov_galerkin/sensitivity.py` give pyadjoint the derivative of the cost.
    See docs/gradients.md, "The optimal cost".
"""
