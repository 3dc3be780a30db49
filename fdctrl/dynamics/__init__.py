"""The system  E y′ + A(y) = B v + f  in finite elements: its time steps, and its reduced model."""
