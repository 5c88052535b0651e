"""The noise of the readings, their likelihood, the information that they hold, and the fit of each ray."""
