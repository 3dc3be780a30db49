"""A controller as C99 for firmware.

The code is in `templates/`, and follows the Python of `fdctrl.dynamics` function by function.
`source` puts the files together from the `tables`, the `comment` and the `self_test`.
"""
