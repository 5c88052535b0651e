"""The solver for the priors that a user gives: preconditioned PDHG on a Gauss-Newton linearisation.

PDHG is the primal-dual hybrid gradient method of Chambolle and Pock. Start reading at `iteration`, which joins the
five steps of "Priors of your own" in docs/method.md:

1. `linearisation`: the data term, as least squares on a tangent of the model that follows the images.
2. `preconditioner`: a matrix across materials, and a ramp filter along the detector.
3. `priors`: bounds, penalties and denoisers, each by its proximal operator.
4. `phases`: first ramp-weighted least squares, and then the stated problem.
5. `step_sizes`: the balance of primal and dual steps, and restarts after a blow-up.

"Automatic bounds" is in `automatic_bounds`. One folder up, "Stopping" is in `stopping`, and `given_priors` sets up
a run from a user's arguments.
"""
