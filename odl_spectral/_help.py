"""Signatures that can be read in `help()`.

There an annotation is spelt out with the module of each type, which makes one line of a thousand characters that names
private modules. So the signatures of public names show only parameters and defaults, as ODL's do, and the docstrings
give the types. The annotations themselves stay, for type checkers and for `typing.get_type_hints`.
"""

import inspect
from types import FunctionType


def shorten_signatures(public: object) -> None:
    """Take the annotations out of the signature of a function, or out of those of a class's methods."""
    if isinstance(public, FunctionType):
        signature = inspect.signature(public)
        parameters = [parameter.replace(annotation=parameter.empty) for parameter in signature.parameters.values()]
        public.__dict__["__signature__"] = inspect.Signature(parameters)
    elif isinstance(public, type):
        for name, member in vars(public).items():
            if name.startswith("__") or not name.startswith("_"):
                shorten_signatures(member.__func__ if isinstance(member, classmethod | staticmethod) else member)
