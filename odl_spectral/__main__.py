"""The command line, as ``python -m odl_spectral``."""
