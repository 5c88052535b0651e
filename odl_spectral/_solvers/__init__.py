"""Solvers. They never read files, print or plot."""
