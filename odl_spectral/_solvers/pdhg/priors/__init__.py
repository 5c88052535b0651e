"""What is known about the images besides the data. Each prior gives its proximal in the solver's metric."""
