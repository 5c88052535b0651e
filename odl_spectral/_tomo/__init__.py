"""Image spaces, geometries, projectors and filtered backprojection."""
