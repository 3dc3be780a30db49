"""`find_predictive_controller`: a controller that plans ahead, within all the limits.

`find` has the search, and `duties` the cases in which a controller must pass. `dense_plant` takes a
problem to small matrices, and the other modules work on those alone. `predictor` lowers their
order, `estimator` and `horizon` make the law's filter and programme, `rehearsal` tries a law, and
`tuning` chooses among laws. The law itself is in `fdctrl.dynamics.predictive_law`.
"""
