"""Fitting each channel's `Calibration`: to a known object, to named materials, or to slabs."""
