"""Studies that measure fdctrl: run `python -m verification --help`."""
