"""Designs the monitor that switches a controller to its safe amplitudes if a probe fails."""
