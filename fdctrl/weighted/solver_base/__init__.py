"""What all space-time solvers share: options, the nonlinear iteration, retries and diagnostics."""
