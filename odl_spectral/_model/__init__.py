"""The forward model on arrays: from basis images to path lengths, and from those to readings."""
