"""The preconditioned primal-dual solver, for the priors that a user gives."""
