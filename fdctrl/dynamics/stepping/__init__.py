"""Crank–Nicolson time stepping of a `System`.

`schedule` lays out the steps, and `march` takes them for one or several runs. Each step is solved
by `linear` or, for a nonlinear equation, by `newton`, whose first guess comes from `prediction`.
"""
