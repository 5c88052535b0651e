"""ODL operators: the spectral model and the blocks of the paper's stack."""
