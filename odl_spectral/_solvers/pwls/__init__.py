"""The default method: penalised weighted least squares with structure tensor total variation."""
