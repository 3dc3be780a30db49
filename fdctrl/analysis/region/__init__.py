"""The control region of a given measure in which the least control has the least norm.

A *density* θ, between 0 and 1 in each cell, relaxes a region's indicator: a control v then costs
∬ |v|²/θ. The least cost is convex in θ. Read the modules in this order.

    `cells`: the cells that may be chosen.
    `least_control`: the least control of a dense model, and the dual certificate that it gives.
    `model`: that model, on a basis that grows to suit a density.
    `density`: the best density, and the lower bound for all regions.
    `rounding`: from that density to whole cells.
    `find`, `result`: `find_region`, which replays a control in the region, and its result.
"""
