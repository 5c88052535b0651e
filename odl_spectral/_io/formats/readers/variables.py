"""The choice of one array in a file that holds several by name."""

from collections.abc import Mapping

from ...._errors import InputError, MissingKeysError, suggestion

_LISTED_NAMES = 8  # a message names at most this many arrays, the largest first


def choose_variable(variable: str | None, sizes: Mapping[str, int]) -> str:
    """Return the name of the array that the key `variable` asks for, or without it that of the file's only array.

    `sizes` has the size of each array, by a name that has slashes between its parts. The key may have dots instead.
    """
    if variable is None:
        return _find_only_array(sizes)
    for name in (variable.strip("/"), variable.replace(".", "/")):
        if name in sizes:
            return name
    raise InputError(f"it has no array variable = '{variable}'; {suggestion(variable, sizes)}")


def _find_only_array(sizes: Mapping[str, int]) -> str:
    """Return the name of the only array. Single numbers count only if the file holds nothing else."""
    names = [name for name, size in sizes.items() if size > 1] or list(sizes)
    if len(names) == 1:
        return names[0]
    largest = sorted(names, key=lambda name: -sizes[name])[:_LISTED_NAMES]
    message = f'it holds {len(names)} arrays; name one with variable = "...": {", ".join(largest)}'
    raise MissingKeysError(message, ("variable",))
