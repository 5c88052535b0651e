"""Files: scans, tables, arrays, results and checkpoints."""
