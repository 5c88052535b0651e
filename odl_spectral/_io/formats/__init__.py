"""File formats: arrays, frames and tables of numbers."""
