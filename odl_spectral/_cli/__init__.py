"""The odl-spectral command."""
