"""What the data say against their description: mistakes in a scan file, and how well a result fits."""
