"""Feedback laws, which compute the weighted problem's control from the present state.

- `law.py` has `FeedbackLaw`, the public result of `find_feedback`.
- `closed_loop.py` holds a law's gains, and applies them during time stepping.

The subspace solver computes the gains, and `weighted/search/` finds a law that passes its replay.
"""
