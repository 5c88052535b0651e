"""The package's exceptions and its warning, and the checks of single values that raise them.

Each check takes the `name` under which the user knows the value, and returns the value in its proper type.
"""

import difflib
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral, Real

import numpy as np

_MOST_LISTED = 16  # names that a message offers to choose from


class InputError(ValueError):
    """An argument or a file cannot be used. The message names the cause, and the cure if there is one.

    Examples
    --------
    >>> import odl_spectral as osp
    >>> try:
    ...     osp.image_space((64, 64), pixel_size=-1.0)
    ... except osp.InputError as error:
    ...     print(error)
    pixel_size must be positive, not -1.0
    """


class MissingKeysError(InputError):
    """A file can be read only once these `keys` are given for it."""

    def __init__(self, message: str, keys: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.keys = keys


class DivergenceError(RuntimeError):
    """A solver diverged and could not recover. It is raised so that no such image is ever returned as a result.

    The message names the likely cause, such as a model that is far from fitting, or a denoiser that amplifies.
    """


class SpectralWarning(UserWarning):
    """The work went ahead, but the user should know something about it. A result keeps them in its `provenance`.

    Examples
    --------
    A script that must not go on past any of them makes them errors:

    >>> import warnings
    >>> import odl_spectral as osp
    >>> scan = osp.simulate(osp.paper_model("small", coarsen=4), osp.paper_phantom("disc"), photons=1e6)
    >>> with warnings.catch_warnings(action="error", category=osp.SpectralWarning):
    ...     try:
    ...         osp.reconstruct(scan, iterations=2)
    ...     except osp.SpectralWarning as warning:
    ...         print(warning)
    the solver reached its cap of 2 iterations before it met the tolerance; ...
    """


@contextmanager
def context(where: object) -> Iterator[None]:
    """Put `where`, such as a file or a key, in front of the message of any `InputError` that is raised inside."""
    try:
        yield
    except InputError as error:
        error.args = (f"{where}: {error}",)
        raise error from None


def suggestion(name: object, known: Iterable[str]) -> str:
    """Return the end of a message about an unknown name: the nearest known one, or else a short list."""
    by_lower_case = {option.lower(): option for option in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    if nearest:
        return f"did you mean '{by_lower_case[nearest[0]]}'?"
    listed = list(by_lower_case.values())
    if len(listed) > _MOST_LISTED:
        listed = [*listed[:_MOST_LISTED], "..."]
    return f"choose from {', '.join(listed)}"


def one_of(name: str, value: object, options: Iterable[str]) -> str:
    """Return the option that `value` names, in any letter case."""
    options = list(options)
    for option in options:
        if isinstance(value, str) and value.strip().lower() == option.lower():
            return option
    raise InputError(f"{name} cannot be {value!r}; {suggestion(value, options)}")


def finite(name: str, value: object) -> float:
    """Return `value`, which must be a finite number."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def positive(name: str, value: object) -> float:
    """Return `value`, which must be a finite number above zero."""
    number = finite(name, value)
    if number <= 0:
        raise InputError(f"{name} must be positive, not {value}")
    return number


def non_negative(name: str, value: object) -> float:
    """Return `value`, which must be a finite number of zero or more."""
    number = finite(name, value)
    if number < 0:
        raise InputError(f"{name} must not be negative, but is {value}")
    return number


def whole(name: str, value: object, least: int = 1) -> int:
    """Return `value`, which must be a whole number of `least` or more."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def finite_array(name: str, values: object) -> np.ndarray:
    """Return a read-only float64 copy of `values`, which must be finite and not empty."""
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers") from None
    if array.size == 0:
        raise InputError(f"{name} is empty")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds {np.count_nonzero(~np.isfinite(array))} values that are not finite")
    array.flags.writeable = False
    return array


def size_text(shape: Iterable[int]) -> str:
    """Return a shape as messages give it, such as "360 x 512"."""
    return " x ".join(str(length) for length in shape) or "a single number"
