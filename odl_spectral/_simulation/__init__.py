"""Phantoms, the paper's set-ups and simulated scans."""
