"""Numerical tools that know nothing of CT: array algebra, threads, vector instructions, and the use of memory."""
