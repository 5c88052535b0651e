"""What every iterative solver offers, and helpers for its state.

A state is a flat dictionary of arrays and numbers, which a checkpoint stores under the same names. So those names
are a stored format. A solver that is made of parts keeps their entries apart by prefixes, as in ``"steps: rho"``.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Protocol

import numpy as np

from .._types import State


class Solver(Protocol):
    """An iteration that can be stopped, stored and resumed."""

    @property
    def iteration(self) -> int:
        """The number of iterations that are done."""

    @property
    def converged(self) -> bool:
        """Whether the solver's stopping rule is met."""

    def step(self) -> None:
        """Do one iteration."""

    def solution(self) -> np.ndarray:
        """Return the basis images ``[material, *image]`` that are the result if the run ends here."""

    def fitted_paths(self) -> list[np.ndarray]:
        """Return, for each channel, the paths ``[material, *rays]`` in mm with which the solver explains the data."""

    def state(self) -> State:
        """Return all that is needed to resume the run. The arrays need not be copies."""

    def restore(self, state: State) -> None:
        """Resume from the `state` of a solver that was set up for the same problem."""


def iterate(solver: Solver, cap: int, after_step: Callable[[], object] | None = None) -> None:
    """Step `solver` until it has converged or has done `cap` iterations, and call `after_step` after each step."""
    while solver.iteration < cap and not solver.converged:
        solver.step()
        if after_step is not None:
            after_step()


def number_arrays(name: str, arrays: Iterable[np.ndarray]) -> dict[str, np.ndarray]:
    """Return the `arrays` as entries of a state, named ``"name 0"``, ``"name 1"`` and so on."""
    return {f"{name} {number}": array for number, array in enumerate(arrays)}


def add_prefix(prefix: str, state: State) -> State:
    """Return the entries of `state`, with each name changed to ``"prefix: name"``."""
    return {f"{prefix}: {name}": value for name, value in state.items()}


def extract_part(state: State, prefix: str) -> State:
    """Return the entries of `state` whose names have the `prefix`, and drop it. This undoes `add_prefix`."""
    start = f"{prefix}: "
    return {name.removeprefix(start): value for name, value in state.items() if name.startswith(start)}


def load_arrays(arrays: Mapping[str, np.ndarray], state: State) -> None:
    """Overwrite each of the `arrays`, in place, with the entry of `state` that has its name."""
    for name, array in arrays.items():
        array[...] = state[name]
