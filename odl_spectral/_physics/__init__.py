"""Materials, spectra, detectors and the polychromatic model of a ray, all on plain arrays."""
