"""The standard error of a region's mean under the automatic method."""

import math

import numpy as np
import scipy.fft
from scipy.sparse.linalg import LinearOperator, cg

from ..._compute.arrays import dot, mix, norm
from ..terms.likelihood_term import LikelihoodTerm
from .edges import SharedEdges

_ACCURACY = 0.02  # of the residual of conjugate gradients; a variance errs by about its square
_MOST_STEPS = 400
_BEND_SHARE = 0.3  # of the prior's typical stiffness goes into the preconditioner, since edges have none
_SELECTION = 1.3  # the edges are found from the same noise, which adds this much to the scatter of simulated scans


def region_errors(term: LikelihoodTerm, prior: SharedEdges, images: np.ndarray, region: np.ndarray) -> np.ndarray:
    """For each material, the standard error of the mean of `images` over `region`.

    With the edges held fixed and the prior as a quadratic R, the images are linear in the data. The mean aᵀx then
    moves by (B v)ᵀ δ when the data move by δ, where (BᵀB + R) v = a. That gives its variance under the noise model.
    And (B v)ᵀ r, for the residual r, is how far the prior holds the mean from where the data pull it. The error is
    the two together.
    """
    support = prior.support
    bend, stiffness = prior.curvature(images)
    shape, dtype, size = images.shape, images.dtype, images.size

    def curvature(components: np.ndarray) -> np.ndarray:
        components = components.reshape(shape).astype(dtype) * support
        data = mix(prior.root.T, term.transpose(term.along(term.paths(mix(prior.root, components)))))
        return ((data + bend(components)) * support).ravel()

    # Where there are no edges, both parts are convolutions: the data's falls as 1 / frequency.
    axes = tuple(range(1, images.ndim))
    waves = np.ix_(*(2 * np.sin(np.pi * (np.arange(n) + 0.5) / (2 * n)) for n in support.shape))
    values, vectors = np.linalg.eigh(stiffness)
    weight = float(np.median((prior.push / prior.noise).reshape(support.shape)[support]))
    spectrum = 2 * weight / np.hypot(waves[0], waves[1]) + np.multiply.outer(
        values * _BEND_SHARE, sum(wave**2 for wave in waves)
    )

    def precondition(components: np.ndarray) -> np.ndarray:
        transformed = scipy.fft.dctn(mix(vectors.T, components.reshape(shape) * support), axes=axes, norm="ortho")
        return (mix(vectors, scipy.fft.idctn(transformed / spectrum, axes=axes, norm="ortho")) * support).ravel()

    system, inverse = (LinearOperator((size, size), apply, dtype=float) for apply in (curvature, precondition))
    residuals, errors = term.residuals(term.paths(images)), []
    for row in prior.root:
        mean = np.multiply.outer(row, region * support / region.sum()).ravel()
        influence = cg(system, mean, rtol=_ACCURACY, maxiter=_MOST_STEPS, M=inverse)[0]
        along = term.along(term.paths(mix(prior.root, influence.reshape(shape)).astype(dtype)))
        variance = norm(along) ** 2
        for n in range(len(term.anchors)):
            pull = sum(
                slopes * part for slopes, part, own in zip(term.slopes, along, term.set_of, strict=True) if own == n
            )
            variance -= norm([mix(term.root.T, np.asarray(pull))]) ** 2
        errors.append(math.hypot(_SELECTION * max(variance, 0) ** 0.5, sum(map(dot, along, residuals))))
    return np.array(errors)
