"""The compiled loops of the dual ascent of `Bounds`, whose docstring has the symbols.

An image is ``[line, sample]``, where a line runs along the last image axis. The next pixel along that axis is the next
sample. Along the first axis it is `lines_per_plane` lines further, and along a volume's second axis it is one line
further. Duals are ``[constraint, component, line, sample]``. Their components are q along each image axis, and then r.
At the far border of its axis, q is always zero.

Each kernel does the lines from `first` up to `stop`, so that threads can share an image.
"""

from typing import NamedTuple

import numpy as np

from ...._compute.simd import kernel


class PrimalMap(NamedTuple):
    """The affine map from duals (q, r) to the images support · (start - coupling (∇ᵀq + r))."""

    start: np.ndarray  # [image, line, sample]
    coupling: np.ndarray  # [image, constraint]
    support: np.ndarray  # [line, sample], 0 or 1
    lines_per_plane: int  # 1 for a 2-D image


class Ascent(NamedTuple):
    """The arrays on which the ascent works. Only `duals` carries over from one proximal to the next."""

    duals: np.ndarray  # the last iterate
    extrapolated: np.ndarray  # the duals with momentum added, from which the next step starts
    images: np.ndarray  # the constrained images f at those, [constraint, line, sample]
    lengths: np.ndarray  # |q| after a step, [constraint, line, sample]
    lines_per_plane: int  # 1 for a 2-D image


@kernel
def compute_primal(first: int, stop: int, primal: PrimalMap, duals: np.ndarray, out: np.ndarray) -> None:
    """Set `out` to support · (start - coupling (∇ᵀq + r)), for these `duals`."""
    ndim = duals.shape[1] - 1
    samples = duals.shape[3]
    transposed = np.empty(samples, out.dtype)  # ∇ᵀq + r on one line
    for line in range(first, stop):
        for image in range(len(out)):
            source = primal.start[image, line]
            target = out[image, line]
            for n in range(samples):
                target[n] = source[n]

        for constraint in range(len(duals)):
            r = duals[constraint, ndim, line]
            q_along = duals[constraint, ndim - 1, line]
            transposed[0] = r[0] - q_along[0]
            for n in range(samples - 1):
                transposed[n + 1] = r[n + 1] - q_along[n + 1] + q_along[n]
            for axis in range(ndim - 1):
                stride = primal.lines_per_plane if axis == 0 else 1
                q_here = duals[constraint, axis, line]
                # Before the first line comes the far border, by wrapping around, and that is zero.
                q_before = duals[constraint, axis, line - stride]
                for n in range(samples):
                    transposed[n] += q_before[n] - q_here[n]
            for image in range(len(out)):
                target = out[image, line]
                factor = primal.coupling[image, constraint]
                for n in range(samples):
                    target[n] -= factor * transposed[n]

        inside = primal.support[line]
        for image in range(len(out)):
            target = out[image, line]
            for n in range(samples):
                target[n] *= inside[n]


@kernel
def ascend(first: int, stop: int, ascent: Ascent, steps: np.ndarray) -> None:
    """Do q += s ∇f and r = min(r + s′ f, 0) on the extrapolated duals, and store the lengths |q|.

    `steps` is ``[constraint, 2]``, and holds s and s′.
    """
    duals = ascent.extrapolated
    ndim = duals.shape[1] - 1
    lines = duals.shape[2]
    samples = duals.shape[3]
    for constraint in range(len(duals)):
        gradient_step = steps[constraint, 0]
        sign_step = steps[constraint, 1]
        zero = gradient_step - gradient_step  # a literal would widen single precision
        for line in range(first, stop):
            f = ascent.images[constraint, line]
            lengths = ascent.lengths[constraint, line]  # they are squared until the last loop
            r = duals[constraint, ndim, line]
            q_along = duals[constraint, ndim - 1, line]
            for n in range(samples - 1):
                q_along[n] += gradient_step * (f[n + 1] - f[n])
            for n in range(samples):
                r[n] = min(r[n] + sign_step * f[n], zero)
                lengths[n] = q_along[n] * q_along[n]

            for axis in range(ndim - 1):
                stride = ascent.lines_per_plane if axis == 0 else 1
                ends_plane = axis == 1 and (line + 1) % ascent.lines_per_plane == 0
                if line + stride < lines and not ends_plane:
                    q_across = duals[constraint, axis, line]
                    f_next = ascent.images[constraint, line + stride]
                    for n in range(samples):
                        q_across[n] += gradient_step * (f_next[n] - f[n])
                        lengths[n] += q_across[n] * q_across[n]
            for n in range(samples):
                lengths[n] = np.sqrt(lengths[n])


@kernel
def clip_and_extrapolate(first: int, stop: int, ascent: Ascent, multipliers: np.ndarray, momentum: float) -> None:
    """Shorten the q that `ascend` left to at most λ, accept the result as the duals, and add the `momentum`."""
    duals = ascent.duals
    ndim = duals.shape[1] - 1
    samples = duals.shape[3]
    shortening = np.empty(samples, duals.dtype)
    ones = np.ones(samples, duals.dtype)
    for constraint in range(len(duals)):
        limit = multipliers[constraint]
        for line in range(first, stop):
            lengths = ascent.lengths[constraint, line]
            for n in range(samples):
                shortening[n] = limit / lengths[n] if lengths[n] > limit else ones[n]
            for component in range(ndim + 1):
                factors = shortening if component < ndim else ones  # r is not shortened
                extrapolated = ascent.extrapolated[constraint, component, line]
                accepted = duals[constraint, component, line]
                for n in range(samples):
                    value = extrapolated[n] * factors[n]
                    extrapolated[n] = value + momentum * (value - accepted[n])
                    accepted[n] = value
