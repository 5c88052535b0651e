"""The default solver, in parts: data term, priors, step control and iteration."""
