"""`ControlSolution`, the result of a space-time solve.

- `control_solution.py` has the public class.
- `physical.py` recovers the control, the deviation and their norms from the weighted fields.
- `storage.py` writes a solution to a file, and reads it back.
"""
