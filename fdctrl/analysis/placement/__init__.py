"""`find_placement`: which of many actuators and probes to use.

`search` chooses subsets, given a score. For a set-point, `holding` has the score, which
`programmes` minimises within the bounds. Otherwise `feedback` has it: `model` builds the small
model, and `riccati` solves its equations. `footprints` measures and locates the candidates.
"""
