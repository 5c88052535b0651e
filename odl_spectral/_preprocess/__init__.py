"""From the readings as measured to those that a solver fits: bad readings, readout, tilt and truncation."""
