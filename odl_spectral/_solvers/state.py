"""A solver's interface, and its state as named entries, which is how checkpoints store it."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Protocol

import numpy as np

from .._types import State

if TYPE_CHECKING:
    from _typeshed import DataclassInstance


def numbered(name: str, arrays: Iterable[np.ndarray]) -> dict[str, np.ndarray]:
    return {f"{name} {n}": array for n, array in enumerate(arrays)}


def prefixed(prefix: str, state: State) -> State:
    return {f"{prefix}: {name}": value for name, value in state.items()}


def part_of(state: State, prefix: str) -> State:
    """What `prefixed` was given."""
    return {name.removeprefix(f"{prefix}: "): value for name, value in state.items() if name.startswith(f"{prefix}: ")}


def load_arrays(arrays: Mapping[str, np.ndarray], state: State) -> None:
    for name, array in arrays.items():
        array[...] = state[name]


def load_fields(scalars: "DataclassInstance", state: State) -> None:
    for field in dataclasses.fields(scalars):
        setattr(scalars, field.name, np.asarray(state[field.name]).item())


class Solver(Protocol):
    """An iteration that can be stopped, stored and resumed."""

    @property
    def iteration(self) -> int: ...

    @property
    def converged(self) -> bool: ...

    def step(self) -> None: ...

    def solution(self) -> np.ndarray: ...

    def fitted_paths(self) -> list[np.ndarray]:
        """For each channel, the paths with which the solver explains the data."""

    def state(self) -> State: ...

    def restore(self, state: State) -> None: ...


def iterate(solver: Solver, cap: int, after_step: Callable[[], object] = lambda: None) -> None:
    """Until the solver has converged, or has done `cap` iterations."""
    while solver.iteration < cap and not solver.converged:
        solver.step()
        after_step()
