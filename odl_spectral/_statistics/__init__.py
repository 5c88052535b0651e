"""The noise of the readings, their likelihood, the information that they hold, and the fit of each ray.

- The noise model is estimated in `noise`, with `cell_blur` and `nested_thresholds`. All three build on `high_pass`.
- `likelihood` holds a scan with its noise. It gives the score s and the Fisher information F, whose formulas are in
  `score`, and moves paths towards water. `deviance` is the negative log-likelihood itself.
- `typical_ray` has the covariance C of a typical ray, and `cramer_rao` the Cramér–Rao bound. Both use `ray_sample`.
- `ray_fit` decomposes each ray by itself, and `separation` tells whether the spectra allow that at all.
- `weights` has the weights of least squares, `air` finds the cells that see no object, and `robust` ignores outliers.
"""
