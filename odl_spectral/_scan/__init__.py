"""A scan as arrays: its rays, spectra and readings, which can be selected from, binned and padded."""
