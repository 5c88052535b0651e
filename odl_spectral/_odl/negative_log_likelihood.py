"""A scan's noise model as an ODL functional."""

import numpy as np
import odl
from odl.functionals import Functional

from .._errors import InputError
from .._solvers.elements import inner_weights, stacked
from .._statistics.deviance import value_and_slopes
from .._types import Element
from .functionals import ArrayOperator
from .model import forward_of
from .scan import Scan, channels_of, likelihood_of


class NegativeLogLikelihood(Functional):
    """Basis images ↦ the negative log-likelihood of a scan's readings, up to a constant, on ``scan.model.domain``.

    The noise is the one that `reconstruct` finds: Poisson counts, with any gain, read noise and nested thresholds.
    Masked readings do not count, and no fault is corrected. The value is half the deviance, so images that fit to
    within the noise give about a half for each reading. Use ``dtype="float64"`` for solvers that search along a line.
    """

    def __init__(self, scan: Scan) -> None:
        if not isinstance(scan, Scan):
            raise InputError(f"scan must be a Scan, from load_scan or Scan(model, data), not {type(scan).__name__}")
        jobs = [scan] if scan.slices is None else map(scan.slice, range(scan.slices))
        self._likelihoods = [likelihood_of(forward_of(job.model), channels_of(job)) for job in jobs]
        self._is_stack = scan.slices is not None
        super().__init__(scan.model.domain)

    def _images(self, x: Element) -> list[np.ndarray]:
        return (
            [np.ascontiguousarray(part) for part in np.moveaxis(stacked(x), -1, 0)] if self._is_stack else [stacked(x)]
        )

    def _call(self, x: Element) -> float:
        pairs = zip(self._likelihoods, self._images(x), strict=True)
        return sum(value_and_slopes(likelihood, likelihood.model(images))[0] for likelihood, images in pairs)

    def _gradient(self, x: Element) -> np.ndarray:
        parts = []
        for likelihood, images in zip(self._likelihoods, self._images(x), strict=True):
            slopes = value_and_slopes(likelihood, likelihood.model(images))[1]
            parts.append(likelihood.model.tangent(images).transpose([part.astype(images.dtype) for part in slopes]))
        return (np.stack(parts, axis=-1) if self._is_stack else parts[0]) / inner_weights(self.domain[0])

    @property
    def gradient(self) -> odl.Operator:
        """In the inner product of the domain, as ODL's solvers expect."""
        return ArrayOperator(self.domain, self._gradient)
