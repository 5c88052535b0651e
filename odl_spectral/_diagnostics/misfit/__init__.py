"""Why a model does not fit its data, found by trying each cause on a small copy of the scan."""
