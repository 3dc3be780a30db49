"""Set-points: the steady states nearest to what is desired, among those that actuators can hold.

`set_point` has the targets, `objectives` says what "nearest" means, and `holding` finds the
amplitudes by `least_squares`. `gauges` compares the states of a run with a profile.
"""
