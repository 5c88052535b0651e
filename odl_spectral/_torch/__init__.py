"""The door for PyTorch: the model and its derivatives as differentiable layers."""
