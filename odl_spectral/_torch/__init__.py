"""The model and its derivatives as differentiable PyTorch modules.

`module` has the public function, `layers` the module that it returns, and `autograd` the rules for its derivatives.
"""
