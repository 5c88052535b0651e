"""Simulated scans."""

import numpy as np

from .._errors import InputError, positive, whole
from .._operators.model import SpectralModel, forward_of
from .._operators.spaces import checked_element, leaves
from .._scanner.scan import Scan
from .._types import PartsLike
from .phantoms import Phantom, exact_paths


def simulate(model: SpectralModel, source: Phantom | PartsLike, *, photons: float | None = None, seed: int = 0) -> Scan:
    """Scan an object with a model.

    Parameters
    ----------
    source
        Basis images give data that are consistent with the model. A `Phantom` gives data from its exact
        chords, which share no discretisation with the model, and in its own materials.
    photons
        Photons that reach a bin in air (the brightest bin, behind a bowtie). Windows and layers each detect
        their share. Counts are Poisson, and at least ½. None gives noiseless data.
    """
    if isinstance(source, Phantom):
        data = _exact_data(model, source)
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


def _exact_data(model: SpectralModel, phantom: Phantom) -> list[np.ndarray]:
    acquisition = forward_of(model).acquisition
    own = SpectralModel(model.space, phantom.materials, model.channels)
    heights = model.space.grid.coord_vectors[2] if acquisition.is_stack else None
    paths: dict[int, np.ndarray] = {}
    data = []
    for n, (rays, ray_set) in enumerate(zip(acquisition.rays, acquisition.set_of, strict=True)):
        if rays is None:
            raise InputError(f"exact chords need a geometry, but the projector of channel {n + 1} has none")
        if ray_set not in paths:
            paths[ray_set] = exact_paths(phantom, rays, heights).swapaxes(
                acquisition.bin_axes[n] % len(acquisition.shapes[n]) + 1, -1
            )
        data.append(forward_of(own).transmissions[n](paths[ray_set]))
    return data
