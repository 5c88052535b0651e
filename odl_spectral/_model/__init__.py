"""The forward model on arrays: rays, transmission and noise. Nothing here imports ODL."""
