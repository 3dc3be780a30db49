"""`find_predictive_controller`: a controller that plans ahead, within all the limits.

`search` makes the attempts, and `specifications` lists the cases in which they must pass.
`dense_plant` takes a plant to small matrices, and `design` works on those alone. `truncation` and
`predictor` give the law's model, `estimator` its filter, and `horizon` its programme. `tuning`
chooses among laws, by the `scores` of their `trials`. The law is in `dynamics.predictive_law`.
"""
