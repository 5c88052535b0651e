"""Dual ascent for total variation that is weakened across given edges.

Images are handled as ``[line, sample]``, where a line runs along the last axis.
"""

import numpy as np

from ...._compute.simd import kernel


@kernel
def primal_images(
    first: int,
    stop: int,
    start: np.ndarray,
    coupling: np.ndarray,
    field: np.ndarray,
    support: np.ndarray,
    per_plane: int,
    out: np.ndarray,
) -> None:
    """out = support · (start - coupling ∇ᵀ field). The far border of `field` is always zero."""
    axes, samples = field.shape[1], field.shape[3]
    pulls = np.empty((len(field), samples), out.dtype)
    for line in range(first, stop):
        for c in range(len(field)):
            pull, along = pulls[c], field[c, axes - 1, line]
            pull[0] = along[0]
            for n in range(samples - 1):
                pull[n + 1] = along[n + 1] - along[n]
            for axis in range(axes - 1):
                # Before the first line comes the far border, by wrapping around.
                here, before = field[c, axis, line], field[c, axis, line - (per_plane if axis == 0 else 1)]
                for n in range(samples):
                    pull[n] += here[n] - before[n]
        for k in range(len(out)):
            target, source, inside = out[k, line], start[k, line], support[line]
            for n in range(samples):
                target[n] = source[n] * inside[n]
            for c in range(len(field)):
                factor, pull = coupling[k, c], pulls[c]
                if factor != 0:
                    for n in range(samples):
                        target[n] += factor * pull[n] * inside[n]


@kernel
def ascend(
    first: int,
    stop: int,
    images: np.ndarray,
    steps: np.ndarray,
    momentum: float,
    normals: np.ndarray,
    weights: np.ndarray,
    strengths: np.ndarray,
    push: np.ndarray,
    damping: np.ndarray,
    softness: np.ndarray,
    per_plane: int,
    duals: np.ndarray,
    ahead: np.ndarray,
) -> None:
    """One step of the duals q. `ahead` holds D q at their extrapolation, with D = I - (1 - w) n nᵀ."""
    count, axes, lines, samples = duals.shape
    new, one = np.zeros((axes, samples), duals.dtype), duals.dtype.type(1)
    back, forth, scale = np.empty(samples, duals.dtype), np.empty(samples, duals.dtype), np.empty(samples, duals.dtype)
    for line in range(first, stop):
        for k in range(count):
            image, step, weight = images[k, line], steps[k], weights[k, line]
            back[:] = 0
            forth[:] = 0
            for a in range(axes):
                slope, normal, field, stride = new[a], normals[a, line], ahead[k, a, line], per_plane if a == 0 else 1
                if a == axes - 1:
                    for n in range(samples - 1):
                        slope[n] = step * (image[n + 1] - image[n])
                    slope[samples - 1] = 0
                elif line + stride < lines and (a == 0 or (line + 1) % per_plane):
                    beyond = images[k, line + stride]
                    for n in range(samples):
                        slope[n] = step * (beyond[n] - image[n])
                else:
                    slope[:] = 0
                for n in range(samples):
                    forth[n] += normal[n] * slope[n]
                    back[n] += normal[n] * field[n]
            for n in range(samples):
                back[n] = (one - weight[n]) * (back[n] / weight[n] - forth[n])
                scale[n] = 0
            for a in range(axes):
                value, normal, field = new[a], normals[a, line], ahead[k, a, line]
                for n in range(samples):
                    value[n] += field[n] + normal[n] * back[n]
                    scale[n] += value[n] * value[n]
            radius, soft, strength, damp = push[line], softness[line], strengths[k], damping[k]
            for n in range(samples):
                scale[n] = one / max(one + damp * soft[n], np.sqrt(scale[n]) / (strength * radius[n]))
                back[n] = 0
            for a in range(axes):
                value, normal, old = new[a], normals[a, line], duals[k, a, line]
                for n in range(samples):
                    accepted = value[n] * scale[n]
                    value[n] = accepted + momentum * (accepted - old[n])
                    old[n] = accepted
                    back[n] += normal[n] * value[n]
            for a in range(axes):
                value, normal, field = new[a], normals[a, line], ahead[k, a, line]
                for n in range(samples):
                    field[n] = value[n] - (one - weight[n]) * normal[n] * back[n]
