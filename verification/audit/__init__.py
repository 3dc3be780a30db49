"""Seeded problems with known answers, on which the study `audit` tests the replay's verdicts.

`cases.py` draws the problems at random, `truth.py` solves them accurately, and `trials.py` compares
fdctrl's verdicts with those solutions. The first two import neither fdctrl nor Firedrake.
"""
