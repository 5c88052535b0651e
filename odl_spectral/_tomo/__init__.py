"""Tomography on plain arrays: pixel grids, rays, Joseph's projectors and filtered backprojection."""
