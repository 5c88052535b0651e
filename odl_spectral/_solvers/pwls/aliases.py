"""Lets `PWLS` be called with its settings in a row."""  # ALIAS

from collections.abc import Callable
from typing import Any

from .passes import linearise_locally
from .settings import Settings


def also_with_a_row(init: Callable[..., None]) -> Callable[..., None]:  # ALIAS
    """Wrap `PWLS.__init__`, so that it also takes the arguments of `AutomaticRun`."""

    def with_a_row(self, likelihood, start, support, smoothing, tolerance, history, wanted=(), linearise=None):  # type: ignore[no-untyped-def]
        """Group the settings."""
        linearise = linearise_locally if linearise is None else linearise
        chosen = Settings(support=support, smoothing=smoothing, tolerance=tolerance, window=wanted, linearise=linearise)
        init(self, likelihood, start, chosen, history)

    def with_either(*arguments: Any, **keywords: Any) -> None:
        """Tell the two calls apart."""
        is_grouped = any(isinstance(value, Settings) for value in (*arguments, *keywords.values()))
        (init if is_grouped else with_a_row)(*arguments, **keywords)

    return with_either
