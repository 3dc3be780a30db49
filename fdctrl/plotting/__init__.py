"""Pictures of results. matplotlib is imported only when a picture is drawn.

The public functions are in these modules:

- `snapshots.py` draws a field at one time, or animates it.
- `cuts.py` draws a field along a segment, against time.
- `norms.py` draws the distance from the target against time.
- `amplitudes.py` draws the actuators' amplitudes against time.

The other modules support them:

- `fields.py` chooses the scalar that is drawn, and its colours.
- `lattice.py` samples a field in one or two dimensions, and `slices.py` on a plane in three.
- `animation.py` lets an animation play in Jupyter.
"""
