"""The outcome of a reconstruction."""

import functools
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
import odl

from .._errors import InputError, size_text, whole
from .._operators.spaces import plain_space, stacked
from .._physics.materials import Material
from .._scanner.diagnosis import Fit
from .._solvers.constraints import Constraint
from .._solvers.paper.metrics import History
from . import derived


@dataclass(frozen=True, eq=False)
class Run:
    """How the solver ended on one slice or volume."""

    iterations: int
    converged: bool
    constraints: tuple[Constraint, ...]
    history: History
    fit: tuple[Fit, ...]


class Result:
    """Basis images, how they were found, and the images that follow from them.

    `reconstruct`, `sweep` and `load_result` make results; the constructor is not public. All images are ODL
    elements of `space`; their arrays are ``image.data``.

    Attributes
    ----------
    space, materials, method
        As in the reconstruction.
    """

    def __init__(
        self,
        space: Any,
        materials: Sequence[Material],
        method: str,
        images: Any,
        runs: Sequence[Run],
        residuals: Sequence[np.ndarray],
        is_stack: bool = False,
    ) -> None:
        self.space, self.materials, self.method = space, tuple(materials), method
        # `images` is an array [material, *image], or anything that can be indexed like one.
        self._images, self._runs, self._residuals, self._is_stack = images, tuple(runs), residuals, is_stack

    @functools.cached_property
    def basis(self) -> Any:
        """One image per material, an element of the model's domain. A stack on disk is read whole."""
        self._images = np.ascontiguousarray(self._images[...])
        return odl.ProductSpace(self.space, len(self.materials)).element(self._images, copy=False)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "basis"}

    @property
    def iterations(self) -> int:
        """How many were run; for a stack, on the slice that took most."""
        return max(run.iterations for run in self._runs)

    @property
    def converged(self) -> bool:
        """Whether the stopping rule was met, on every slice. The two-step method always ends with true."""
        return all(run.converged for run in self._runs)

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        """The constraints with their bounds, chosen ones included. `reconstruct` takes them back."""
        return self._only_run("constraints").constraints

    @property
    def history(self) -> History:
        return self._only_run("history").history

    @property
    def fit(self) -> tuple[Fit, ...]:
        """For each channel the RMS of the `residual`, of its `noise` and `smooth` parts, and of the `signal`."""
        squares = np.square([[astuple(fit) for fit in run.fit] for run in self._runs])
        return tuple(Fit(*values) for values in np.sqrt(squares.mean(axis=0)).tolist())

    @property
    def slices(self) -> int | None:
        """The number of slices of a stack, and None for any other result."""
        return len(self._runs) if self._is_stack else None

    def slice(self, row: int) -> "Result":
        """The result of one slice of a stack."""
        if whole("row", row, least=0) >= (self.slices or 0):
            raise InputError(f"there is no slice {row} in a result with {self.slices or 'no'} slices")
        residuals = self._residuals if row == len(self._runs) // 2 else []
        images = np.array(self._images[..., row])
        return Result(plain_space(self.space, 2), self.materials, self.method, images, [self._runs[row]], residuals)

    def _only_run(self, name: str) -> Run:
        if self._is_stack:
            raise InputError(f"each slice of a stack has its own {name}; use result.slice(row).{name}")
        return self._runs[0]

    def _derive(self, quantity: Any, *args: Any) -> Any:
        return self.space.element(quantity(self.materials, stacked(self.basis), *args))

    def monochromatic(self, energy: float, unit: str = "1/cm") -> Any:
        """The image at `energy` keV, in ``"1/cm"`` or ``"HU"``."""
        return self._derive(derived.monochromatic, energy, unit)

    def concentration(self, material: str) -> Any:
        """A basis material's partial density in mg/ml."""
        return self._derive(derived.concentration, material)

    def virtual_non_contrast(self, energy: float, unit: str = "1/cm", *, without: Sequence[str] | None = None) -> Any:
        """`monochromatic` without the named materials: by default, those with an edge above 25 keV."""
        names = derived.contrast_agents(self.materials) if without is None else without
        if not names:
            raise InputError("no basis material is a contrast agent; name the ones to remove with without=[...]")
        return self._derive(derived.monochromatic, energy, unit, [names] if isinstance(names, str) else names)

    def electron_density(self) -> Any:
        """Electrons per volume, relative to water."""
        return self._derive(derived.electron_density)

    def effective_atomic_number(self) -> Any:
        """(Σ_i a_i Z_i^2.94)^(1/2.94) over electron fractions a_i; 0 below a tenth of water's electron density."""
        return self._derive(derived.effective_atomic_number)

    def __repr__(self) -> str:
        names = [material.name for material in self.materials]
        return (
            f"Result({size_text(self.space.shape)} images of {names}, method={self.method!r}, "
            f"iterations={self.iterations}, converged={self.converged})"
        )
