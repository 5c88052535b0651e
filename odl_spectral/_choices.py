"""The names among which options choose. They stand alone so that the command's help need not load the rest."""

METHODS = ("preconditioned", "ncpd", "cpd", "two-step")
WEIGHTS = ("uniform", "statistical", "likelihood")
BACKENDS = ("numba", "astra_cpu", "astra_cuda")
