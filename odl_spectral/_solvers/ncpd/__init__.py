"""The paper's NCPD and CPD, with their metrics."""
