"""The files that the package writes for itself: results, checkpoints and calibrations.

Each has a format number, and every earlier format stays readable. `result_file` and `checkpoint` are HDF5: `hdf5` opens
both, and `records` lays out a reconstruction in either. `old_states` brings a solver's stored state up to date.
"""
