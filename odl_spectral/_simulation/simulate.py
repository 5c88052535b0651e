"""Simulated scans of phantoms and of basis images."""

from collections.abc import Iterator

import numpy as np

from .._errors import InputError, positive, whole
from .._odl.model import SpectralModel, forward_of
from .._odl.scan import Scan
from .._physics.scatter import cell_spacing
from .._solvers.elements import as_element, leaves
from .._tomo.grid import Grid
from .._tomo.rays import Rays
from .._types import PartsLike
from .phantoms import Phantom, exact_paths, sample_offsets

_FEWEST_COUNTS = 0.5  # stands for a count of zero, whose logarithm is not finite


def simulate(
    model: SpectralModel,
    source: Phantom | PartsLike,
    *,
    photons: float | None = None,
    seed: int = 0,
    rays_per_cell: int = 1,
) -> Scan:
    """Simulate a scan of an object.

    The noiseless reading g of each ray follows from the model, with its calibration and its detector's effects.
    If a cell records N₀ photons in air, its noisy reading is::

        ln(N₀ / max(N, ½)),    N ~ Poisson(N₀ exp(−g))

    Parameters
    ----------
    model : SpectralModel
        The scanner.
    source : Phantom, element of ``model.domain``, or array_like
        The object. Basis images ``[material, *image]`` give data that are consistent with the model. A `Phantom`
        gives data from its exact chords, which share no discretisation with the model, and in its own materials.
    photons : float, optional
        The photons that reach a detector cell in air, or the brightest cell behind a bowtie filter. Windows and
        layers each detect their share. By default the data have no noise.
    seed : int, optional
        The seed of the noise. Default: 0.
    rays_per_cell : int, optional
        For a `Phantom`, a cell reads the mean intensity of so many rays across its width, as a real one does. In a
        cone beam or a stack there are as many across its height. Default: 1.

    Returns
    -------
    Scan
        The model with its readings in −ln transmission. A noisy scan also knows the photons N₀ of each channel.

    Raises
    ------
    InputError
        If the basis images do not fit the model or are not finite, if they come with several rays per cell, or if a
        phantom is to be scanned by a channel that has no geometry.

    Examples
    --------
    At 100 keV water attenuates by 0.171 per cm, so the middle of a disc 10 cm across reads 1.71:

    >>> import odl_spectral as osp
    >>> geometry = osp.parallel_geometry([0.0, 1.0], bins=25, bin_size=5.0)
    >>> channel = osp.Channel(geometry, osp.Spectrum([100.0], [1.0]))
    >>> model = osp.SpectralModel(osp.image_space((24, 24), 5.0), ["water"], [channel])
    >>> disc = osp.Phantom(["water"], [osp.Ellipse((0, 0), 50, [1])])
    >>> scan = osp.simulate(model, disc)
    >>> round(float(scan.data[0].data.max()), 2)
    1.71

    The same with quantum noise:

    >>> noisy = osp.simulate(model, disc, photons=1e6)
    >>> round(float(noisy.data[0].data.max()), 1)
    1.7
    """
    whole("rays_per_cell", rays_per_cell)
    if isinstance(source, Phantom):
        data = _scan_phantom(model, source, rays_per_cell)
    elif rays_per_cell > 1:
        raise InputError("rays_per_cell needs a Phantom as the source, since basis images have no finer detail")
    else:
        data = _scan_images(model, source)
    if photons is None:
        return Scan(model, data)

    rng = np.random.default_rng(whole("seed", seed, least=0))
    photons = positive("photons", photons)
    air_counts = [photons * spectrum.efficiency for spectrum in forward_of(model).spectra]
    noisy = [_add_poisson_noise(g, in_air, rng) for g, in_air in zip(data, air_counts, strict=True)]
    return Scan(model, noisy, photons=air_counts)


def _add_poisson_noise(g: np.ndarray, air_counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return one channel's noisy readings, from the noiseless ones and the counts that its cells expect in air."""
    counts = rng.poisson(air_counts * np.exp(-g.astype(float)))
    return np.log(air_counts / np.maximum(counts, _FEWEST_COUNTS))


def _scan_images(model: SpectralModel, images: PartsLike) -> list[np.ndarray]:
    """Return each channel's noiseless readings of a user's basis images."""
    basis = as_element("source", model.domain, images, "materials")
    if not all(np.isfinite(image).all() for image in leaves(basis)):
        raise InputError("source holds values that are not finite")
    return list(leaves(model(basis)))


def _scan_phantom(model: SpectralModel, phantom: Phantom, rays_per_cell: int) -> list[np.ndarray]:
    """Return each channel's noiseless readings of a phantom's exact chords, with the detector's effects."""
    forward = forward_of(model)
    acquisition = forward.acquisition
    stack = acquisition.grid if acquisition.is_stack else None
    in_phantom_materials = SpectralModel(model.space, phantom.materials, model.channels)
    transmissions = forward_of(in_phantom_materials).transmissions

    data = [np.zeros(())] * len(transmissions)
    for index, ray_set in enumerate(acquisition.sets):
        channels = acquisition.channels_of(index)
        if ray_set.rays is None:
            raise InputError(f"exact chords need a geometry, but the projector of channel {channels[0] + 1} has none")
        bin_axis = ray_set.bin_axis % len(ray_set.shape)
        for earlier, (rays, heights) in enumerate(_sample_cells(ray_set.rays, stack, rays_per_cell)):
            # Exact paths have their bins last, but the channel's own projector may have them before the rows.
            paths = exact_paths(phantom, rays, heights).swapaxes(1 + bin_axis, -1)
            for channel in channels:
                data[channel] = _update_mean_intensity(data[channel], earlier, transmissions[channel](paths))
    return forward.detect(data)


def _update_mean_intensity(mean: np.ndarray, count: int, g: np.ndarray) -> np.ndarray:
    """Add a reading g to the running mean of `count` intensities. Both are in −ln transmission.

    The new mean is −ln((count · exp(−mean) + exp(−g)) / (count + 1)), computed so that it cannot underflow.
    """
    if count == 0:
        return g
    return np.log(count + 1) - np.logaddexp(np.log(count) - mean, -g)


def _sample_cells(rays: Rays, stack: Grid | None, count: int) -> Iterator[tuple[Rays, np.ndarray | None]]:
    """Yield the rays through `count` evenly spaced places across each cell's width, and as many across its height.

    `stack` is the grid of a stack of slices, or None. For a stack the rays come with their z in mm in each slice.
    """
    offsets = sample_offsets(count)
    for sideways in offsets:
        moved = rays
        if sideways != 0:
            moved = rays.shift_detector(sideways * cell_spacing(rays.along_detector()))

        if stack is not None:
            for upwards in offsets:
                yield moved, stack.axes[2] + upwards * stack.cell_sides[2]
        elif rays.is_cone:
            rows = rays.row_positions
            for upwards in offsets:
                yield moved.with_rows(rows + upwards * cell_spacing(rows)), None
        else:
            yield moved, None
