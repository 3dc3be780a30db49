"""`find_control` and `find_feedback`, which refine a discretisation until its replay passes."""
