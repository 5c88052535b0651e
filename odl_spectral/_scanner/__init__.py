"""Scans, and what their readings say about the scanner: alignment, calibration and diagnosis."""
