"""Simulated scans."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from .._errors import InputError, positive, whole
from .._odl.model import SpectralModel, forward_of
from .._odl.scan import Scan
from .._solvers.elements import checked_element, leaves
from .._tomo.grid import Grid
from .._tomo.rays import Rays
from .._types import PartsLike
from .phantoms import Phantom, exact_paths


def simulate(
    model: SpectralModel,
    source: Phantom | PartsLike,
    *,
    photons: float | None = None,
    seed: int = 0,
    rays_per_cell: int = 1,
) -> Scan:
    """Scan an object with a model.

    Parameters
    ----------
    source
        Basis images give data that are consistent with the model. A `Phantom` gives data from its exact
        chords, which share no discretisation with the model, and in its own materials.
    photons
        Photons that reach a bin in air (the brightest bin, behind a bowtie). Windows and layers each detect
        their share. Counts are Poisson, and at least ½. None gives noiseless data.
    rays_per_cell
        For a `Phantom`: a cell reads the mean intensity of so many rays across its width, as a real one does. In a
        cone beam or a stack there are as many across its height.
    """
    whole("rays_per_cell", rays_per_cell)
    if isinstance(source, Phantom):
        data = forward_of(model).detected(_exact_data(model, source, rays_per_cell))
    elif rays_per_cell > 1:
        raise InputError("rays_per_cell needs a Phantom as the source, since basis images have no finer detail")
    else:
        basis = checked_element("source", model.domain, source, "materials")
        if not all(np.isfinite(image).all() for image in leaves(basis)):
            raise InputError("source holds values that are not finite")
        data = list(leaves(model(basis)))
    if photons is None:
        return Scan(model, data)
    rng = np.random.default_rng(whole("seed", seed, least=0))
    air = [positive("photons", photons) * spectrum.efficiency for spectrum in forward_of(model).spectra]
    counts = [rng.poisson(n * np.exp(-g.astype(float))) for n, g in zip(air, data, strict=True)]
    return Scan(model, [np.log(n / np.maximum(c, 0.5)) for n, c in zip(air, counts, strict=True)], photons=air)


def _exact_data(model: SpectralModel, phantom: Phantom, rays_per_cell: int) -> list[np.ndarray]:
    acquisition = forward_of(model).acquisition
    transmissions = forward_of(SpectralModel(model.space, phantom.materials, model.channels)).transmissions
    data = [np.zeros(())] * len(transmissions)
    for ray_set, part in enumerate(acquisition.sets):
        channels = acquisition.channels_of(ray_set)
        if part.rays is None:
            raise InputError(f"exact chords need a geometry, but the projector of channel {channels[0] + 1} has none")
        stack = acquisition.grid if acquisition.is_stack else None
        for count, (rays, heights) in enumerate(_rays_in_cells(part.rays, stack, rays_per_cell)):
            paths = exact_paths(phantom, rays, heights).swapaxes(part.bin_axis % len(part.shape) + 1, -1)
            for n in channels:  # a running mean of the intensities
                g = transmissions[n](paths)
                data[n] = np.log(count + 1) - np.logaddexp(np.log(count) - data[n], -g) if count else g
    return data


def _rays_in_cells(rays: Rays, stack: Grid | None, count: int) -> Iterator[tuple[Rays, np.ndarray | None]]:
    """The rays through `count` evenly spaced places across each cell, with the heights of a `stack`'s slices."""
    shares = (np.arange(count) + 0.5) / count - 0.5
    for share in shares:
        moved = rays.shifted(share * _spacing(rays.along_detector())) if share else rays
        if stack is not None:
            yield from ((moved, stack.axes[2] + up * stack.cell_sides[2]) for up in shares)
        elif rays.heights:
            source, detector, rows = rays.heights
            for up in shares:
                yield dataclasses.replace(moved, heights=(source, detector, rows + up * _spacing(rows))), None
        else:
            yield moved, None


def _spacing(places: np.ndarray) -> float:
    return float(np.ptp(places)) / max(len(places) - 1, 1)
