"""Faults of the detector and the tube, found in the readings and corrected."""
