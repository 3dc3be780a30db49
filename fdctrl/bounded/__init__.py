"""Controls within bounds, planned by convex programmes on a small model of the equation.

The equation is projected onto a small basis. On that model, the control of least norm that keeps
the bounds and ends near the target solves a convex programme. The basis then grows, and the control
is planned again, until the larger model confirms the plan. A replay on a richer space judges the
result.

These words are used throughout:

    schedule: a control that is linear in time between nodes, less the target's holding control.
    miss: the final distance from the target over the allowed distance, so that 1 just passes.
        For a profile, the distance is the largest from that at any time.
    aim: the miss that a plan is made for. It is below 1, to leave room for the model's errors.
    violation: how far a value is outside its bounds.
    plan: a schedule, with the miss, the norm and the violation that the model predicts for it.

Read the modules in this order.

1. The vocabulary:
    `schedule`: piecewise linear controls, and their nodes in time.
    `response`: the small model's states under a schedule, and their derivatives.
    `programme`: `Plan`, the two questions that a programme answers, and the least time.
2. The programme for a few actuators:
    `cone`, `interior_point`: the second-order cone programmes, and Clarabel's answer to them.
    `amplitude_limits`: the limits on the amplitudes' rates and sum, as rows of those programmes.
    `points`, `state_limits`, `profile`: limits on the state at points, as further rows.
    `critical_times`: the nodes in time that abrupt changes of those limits need.
    `amplitudes`: the cutting-plane method, which adds only the rows that are violated.
3. The programme for a control that is a free field:
    `field_dual`: a semismooth Newton method on the dual problem.
    `field`: the search for that problem's penalty.
    `field_peak`: the same, if the largest deviation is limited instead of the L² norm.
4. From the equation to a plan:
    `unknowns`: how a schedule's values act on the mesh, and which programme suits them.
    `reduction`: the growing basis, and the small model on it.
    `chooser`: the best plan on one model.
    `margin`: what the margin below a miss of 1 costs, and the aim that follows from that.
    `planner`: the loop that improves the model and the nodes until the plan settles.
    `full_run`, `gauss_newton`: the outer iteration for a nonlinear or time-varying equation.
5. From a plan to the user's result:
    `search`: the loop that plans, replays and corrects, which `find_control` calls.
    `wide_bounds`: narrower bounds, if the mesh cannot resolve the fastest control.
    `runaway`: the time after which round-off defeats every control of an unstable equation.
    `causes`: the explanation of a failure.
    `result`: `BoundedControl`.
"""
