"""The space-time cylinder Ω × (0, T*), and the weights and the fields on the cylinder.

Every formulation and every solver builds on this package.

- `weights.py` defines the weights ρ and ρ0, the units of the cost, and the default stop T*.
- `profiles.py` gives the shape in space of the paper's Carleman weights.
- `layers.py` places the time nodes.
- `time_basis.py` has the finite elements in time.
- `cylinder.py` extrudes the user's mesh through the time nodes.
- `weighted_cylinder.py` adds one problem's weights and control region to the cylinder.
- `optimality.py` gives the control in terms of the solved fields.
- `fields.py` stores the solved fields.
"""
