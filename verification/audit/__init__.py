"""Seeded problems with known answers, on which the study `audit` tests the replay's verdicts.

`cases.py` draws the problems, `truth.py` solves them, and `trials.py` asks fdctrl. The first two
import neither fdctrl nor Firedrake.
"""
