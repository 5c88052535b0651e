"""The package's exceptions and warning, and the checks that raise them."""

import contextvars
import difflib
import inspect
import itertools
import math
import traceback
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral, Real

import numpy as np


class InputError(ValueError):
    """An argument or a file cannot be used. The message names the cause."""


class MissingKeysError(InputError):
    """A file can be read only once these `keys` are given for it."""

    def __init__(self, message: str, keys: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.keys = keys


class DivergenceError(RuntimeError):
    """A solver diverged and could not recover."""


class SpectralWarning(UserWarning):
    """The work went ahead, but the user should know something about it."""


_LISTENERS: contextvars.ContextVar[tuple[list[str], ...]] = contextvars.ContextVar("listeners", default=())


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """A list that receives the text of each warning given inside, whatever the program's filters do with it."""
    heard: list[str] = []
    token = _LISTENERS.set((*_LISTENERS.get(), heard))
    try:
        yield heard
    finally:
        _LISTENERS.reset(token)


def warn(message: str) -> None:
    """Warn, pointing at the line of the caller's own code."""
    for heard in _LISTENERS.get():
        heard.append(message)
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    inside = itertools.takewhile(lambda frame: frame.f_globals.get("__name__", "").startswith(__package__), frames)
    warnings.warn(message, SpectralWarning, stacklevel=1 + len(list(inside)))


@contextmanager
def context(where: object) -> Iterator[None]:
    """Put `where`, a file or a key, in front of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        error.args = (f"{where}: {error}",)
        raise error from None


def suggestion(name: object, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, or else a short list."""
    names = {option.lower(): option for option in known}
    if close := difflib.get_close_matches(str(name).lower(), names, n=1):
        return f"did you mean '{names[close[0]]}'?"
    return "choose from " + ", ".join(list(names.values())[:16]) + (", ..." if len(names) > 16 else "")


def one_of(name: str, value: object, options: Iterable[str]) -> str:
    """The option that `value` names, in any letter case."""
    options = list(options)
    for option in options:
        if isinstance(value, str) and value.strip().lower() == option.lower():
            return option
    raise InputError(f"{name} cannot be {value!r}; {suggestion(value, options)}")


def finite(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def positive(name: str, value: object) -> float:
    if (number := finite(name, value)) <= 0:
        raise InputError(f"{name} must be positive, not {value}")
    return number


def non_negative(name: str, value: object) -> float:
    if (number := finite(name, value)) < 0:
        raise InputError(f"{name} must not be negative, but is {value}")
    return number


def whole(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def finite_array(name: str, values: object) -> np.ndarray:
    """A read-only float64 copy of `values`, which must be finite and not empty."""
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
    return " x ".join(str(n) for n in shape) or "a single number"
