"""Materials, spectra, detectors and the transmission model, on plain arrays."""
