"""Dual ascent for total variation that is weakened across given edges.

Images are handled as ``[line, sample]``, where a line runs along the last axis.
"""

import numpy as np

from ..._compute.simd import kernel


@kernel
def primal_images(
    first: int,
    stop: int,
    start: np.ndarray,
    mixing: np.ndarray,
    coupling: np.ndarray,
    field: np.ndarray,
    support: np.ndarray,
    per_plane: int,
    out: np.ndarray,
) -> None:
    """out = support · (mixing start - coupling ∇ᵀ field). The far border of `field` is always zero."""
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
            target, inside = out[k, line], support[line]
            target[:] = 0
            for j in range(len(start)):
                factor, source = mixing[k, j], start[j, line]
                for n in range(samples):
                    target[n] += factor * source[n] * inside[n]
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
    noise: np.ndarray,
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
            radius, spread, strength, damp = push[line], noise[line], strengths[k], damping[k]
            for n in range(samples):
                scale[n] = radius[n] / max(radius[n] + damp * spread[n], np.sqrt(scale[n]) / strength)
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


@kernel
def across(
    first: int, stop: int, fields: np.ndarray, normals: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """out = D fields."""
    count, axes, _, samples = fields.shape
    normal_part, one = np.empty(samples, fields.dtype), fields.dtype.type(1)
    for line in range(first, stop):
        for k in range(count):
            normal_part[:] = 0
            for a in range(axes):
                field, normal = fields[k, a, line], normals[a, line]
                for n in range(samples):
                    normal_part[n] += normal[n] * field[n]
            for a in range(axes):
                field, normal, weight, target = fields[k, a, line], normals[a, line], weights[k, line], out[k, a, line]
                for n in range(samples):
                    target[n] = field[n] - (one - weight[n]) * normal[n] * normal_part[n]


@kernel
def edge_normals(first: int, stop: int, fields: np.ndarray, normals: np.ndarray, jumps: np.ndarray) -> None:
    """The joint size of the gradients `fields`, and their direction: power iteration on Σ ∇f ∇fᵀ from the largest."""
    count, axes, _, samples = fields.shape
    normal, following = np.empty(axes), np.empty(axes)
    for line in range(first, stop):
        for n in range(samples):
            total, most, largest = 0.0, 0.0, 0
            for k in range(count):
                square = 0.0
                for a in range(axes):
                    square += np.float64(fields[k, a, line, n]) ** 2
                total += square
                if square > most:
                    most, largest = square, k
            for a in range(axes):
                normal[a] = fields[largest, a, line, n]
            for _ in range(2):
                following[:] = 0
                for k in range(count):
                    overlap = 0.0
                    for a in range(axes):
                        overlap += fields[k, a, line, n] * normal[a]
                    for a in range(axes):
                        following[a] += overlap * fields[k, a, line, n]
                normal, following = following, normal
            square = 0.0
            for a in range(axes):
                square += normal[a] ** 2
            for a in range(axes):
                normals[a, line, n] = normal[a] / np.sqrt(square) if square > 0 else 0
            jumps[line, n] = np.sqrt(total)
