"""ODL functionals of the paper's problem, with their proximals."""
