"""Phantoms, the paper's scanners, and simulated scans."""
