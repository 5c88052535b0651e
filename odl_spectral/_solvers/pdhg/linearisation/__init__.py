"""Step 1, the linearisation: the data term as least squares on a tangent of the model (Gauss-Newton).

`linear_map` is the linearised model, and `data_term` the least squares on it. `least_squares` and `likelihood` give
the tangents of the two real data terms. `schedule` says when the linearisation moves, and how far.
"""
