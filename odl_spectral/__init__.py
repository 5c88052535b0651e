"""Spectral CT reconstruction for ODL: material images and monochromatic images, free of beam hardening.

Describe a scanner with `SpectralModel`, or in a file for `load_scan`. `reconstruct` then turns a `Scan` into a
`Result`, and `measure` gives concentrations with error bars. `tv_problem`, `ncpd` and `preconditioned` do the same in
ODL's style. Lengths are in mm, energies in keV, densities in g/cm³, attenuation in 1/cm and angles in radians.

The names in `__all__` are the public interface, and everything that starts with an underscore may change.
"""

import importlib as _importlib
import typing as _typing

from ._version import __version__ as __version__

if _typing.TYPE_CHECKING:
    from ._public import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        """Load the public names on first use, since ODL and Numba take seconds that the command's help should not."""
        if name == "__all__" or not name.startswith("_"):
            public = _importlib.import_module("._public", __name__)
            globals().update({key: getattr(public, key) for key in ("__all__", *public.__all__)})
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        """List the public names, also before they are loaded."""
        return sorted({*__getattr__("__all__"), *globals()})
