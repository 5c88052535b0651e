"""A scan's noise model as an ODL functional."""

import numpy as np
import odl
from odl.functionals import Functional

from .._solvers.elements import inner_weights, stack_leaves
from .._statistics.deviance import value_and_slopes
from .._statistics.likelihood import Likelihood
from .._types import Element
from .array_functional import ArrayOperator
from .scan import Scan, array_scan_of, check_is_scan


class NegativeLogLikelihood(Functional):
    """The negative log-likelihood of a scan's readings, as a functional of the basis images.

    A reading t whose expected transmission is T = exp(-g(x)) has the variance a T + b, with the gain a and the read
    noise b that `reconstruct` finds. It counts as the shifted Poisson variable y = (t + b/a) / a, whose mean is
    λ = (T + b/a) / a. Up to a constant, the functional is::

        f(x) = Σ_readings  λ - y + y ln(y / λ)

    That is half the deviance, so images that fit to within the noise give about a half for each reading. Counts above
    nested thresholds are differenced first. Masked readings do not count, and no fault is corrected.

    Parameters
    ----------
    scan : Scan
        The model and its readings. The functional's domain is ``scan.model.domain``. Use ``dtype="float64"`` there for
        solvers that search along a line.

    References
    ----------
    M. Yavuz and J. A. Fessler, "Objective functions for tomographic reconstruction from randoms-precorrected PET
    scans", 1996.

    Examples
    --------
    >>> import odl_spectral as osp
    >>> model = osp.paper_model("small", coarsen=4)
    >>> truth = osp.paper_phantom("disc").basis(model.space)
    >>> f = osp.NegativeLogLikelihood(osp.simulate(model, truth, photons=1e5))
    >>> f(truth) < f(0.99 * truth) and f(truth) < f(1.01 * truth)
    True
    >>> f.gradient(truth) in model.domain
    True
    """

    def __init__(self, scan: Scan) -> None:
        check_is_scan(scan)
        self._is_stack = scan.slices is not None
        slices = [scan] if scan.slices is None else map(scan.slice, range(scan.slices))
        self._likelihoods = [Likelihood(array_scan_of(one)) for one in slices]
        super().__init__(scan.model.domain)

    def _split(self, x: Element) -> list[np.ndarray]:
        """Return the basis images of each slice of a stack, or else a list of just these."""
        if not self._is_stack:
            return [stack_leaves(x)]
        return [np.ascontiguousarray(images) for images in np.moveaxis(stack_leaves(x), -1, 0)]

    def _call(self, x: Element) -> float:
        """Return the functional's value."""
        total = 0.0
        for likelihood, images in zip(self._likelihoods, self._split(x), strict=True):
            value, _ = value_and_slopes(likelihood, likelihood.model(images))
            total += value
        return total

    def _gradient(self, x: Element) -> np.ndarray:
        """Return the gradient ``[material, *image]``, by the chain rule through the model."""
        gradients = []
        for likelihood, images in zip(self._likelihoods, self._split(x), strict=True):
            _, slopes = value_and_slopes(likelihood, likelihood.model(images))
            slopes = [sinogram.astype(images.dtype) for sinogram in slopes]
            gradients.append(likelihood.model.tangent(images).transpose(slopes))
        gradient = np.stack(gradients, axis=-1) if self._is_stack else gradients[0]
        return gradient / inner_weights(self.domain[0])

    @property
    def gradient(self) -> odl.Operator:
        """The gradient as an operator, in the inner product of the domain, as ODL's solvers expect."""
        return ArrayOperator(self.domain, self._gradient)
