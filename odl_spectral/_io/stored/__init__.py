"""Stored files, each with a format version: results, checkpoints and calibrations."""
