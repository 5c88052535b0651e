"""Data terms, linearised ray by ray."""
