"""Step 3, the priors: what is known about the images besides the data. Each enters by its proximal operator.

`prior` has the interface, and says how to add a kind of prior. The kinds are `bounds`, `penalties` and `denoiser`,
and `combined` adds several up.
"""
