"""What the data say about the model: its fit, the object's width and the detector's offset."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .._compute.arrays import rms
from .._errors import InputError, context
from .._model.information import Precision, precision, undetermined_message
from .._operators.channel import geometry_of
from .._operators.model import forward_of
from .._operators.spaces import leaves
from .._tomo.offset import axis_bin
from .._tomo.orbit import orbit_of
from .._types import ImageSpace
from .scan import Scan, good_rays, likelihood_of

_ENOUGH = 20  # expected counts


@dataclass(frozen=True)
class Fit:
    """RMS values over one channel's good readings, in units of -ln transmission.

    `noise` is the part of the `residual` that changes from bin to bin, and `smooth` the part that survives
    averaging over a sixteenth of the detector, as the error of a wrong spectrum does. `signal` is the data's.
    """

    residual: float
    noise: float
    smooth: float
    signal: float


def measure_fit(scan: Scan, fitted: Sequence[np.ndarray]) -> tuple[list[Fit], list[np.ndarray]]:
    """Each channel's fit at these paths, and its residual model - data as ``[view, bin]`` (of the middle row)."""
    model, fits, maps = scan.model, [], []
    for n, (paths, data) in enumerate(zip(fitted, leaves(scan.data), strict=True)):
        good = good_rays(scan, n)
        residual = (forward_of(model).transmissions[n](paths) - data) * good
        # The logarithm of a few counts is biased, which says nothing against the model.
        photons = scan.photons[n]
        fair = residual if photons is None else residual * (residual + data < np.log(photons / _ENOUGH))
        residual, fair, good, data = (
            np.atleast_2d(np.moveaxis(a, forward_of(model).acquisition.bin_axes[n], -1))
            for a in (residual, fair, good, data)
        )
        rough = np.diff(residual, 2)[good[..., 2:] & good[..., 1:-1] & good[..., :-2]]
        smooth = ndimage.uniform_filter1d(fair, max(residual.shape[-1] // 16, 5))
        fits.append(Fit(rms(residual[good]), rms(rough) / 6**0.5, rms(smooth[good]), rms(data[good])))
        maps.append(_middle_row(residual).astype(np.float32))
    return fits, maps


def _middle_row(data: np.ndarray) -> np.ndarray:
    return data[:, data.shape[1] // 2] if data.ndim == 3 else data


def misfit_message(fits: list[Fit] | tuple[Fit, ...]) -> str | None:
    poor = [
        f"channel {n + 1} has a residual of {fit.residual:.2g} against a noise level of {fit.noise:.2g}"
        for n, fit in enumerate(fits)
        if fit.smooth > max(0.7 * fit.noise, 0.005 * fit.signal, 1e-4)
    ]
    if not poor:
        return None
    return (
        f"the model does not fit the data: {'; '.join(poor)}. Expect artefacts. The usual causes are a spectrum "
        "that needs calibrating, scatter, a wrong detector offset, a missing material, or too small a gamma"
    )


def width_message(scan: Scan, support: np.ndarray) -> str | None:
    """Whether rays that miss the image, or the outermost bins, still see a thick object."""
    model, acquisition = scan.model, forward_of(scan.model).acquisition
    chords = acquisition.paths(np.ones((len(model.materials), *model.space.shape), model.space.dtype))
    for n, data in enumerate(leaves(scan.data)):
        photons = scan.photons[n]
        noise = 0 if photons is None else 4 / np.sqrt(photons)
        shadow = (
            data
            > forward_of(model).transmissions[n].air_level + max(0.15 * float(np.quantile(data, 0.99)), 0.05) + noise
        )
        missing = chords[n][0] == 0
        if np.count_nonzero(shadow & missing) > max(0.02 * np.count_nonzero(missing), 10):
            extent = " x ".join(f"{side:g}" for side in model.space.domain.extent)
            return (
                f"the object is wider than the image ({extent} mm): rays of channel {n + 1} that miss the image are "
                "attenuated. Values will be wrong, most of all near the border; enlarge shape or pixel_size"
            )
        if (rays := acquisition.rays[n]) is not None and not _reaches_past(model.space, support, rays.scanned_radius):
            outermost = np.abs(rays.distances()) > 0.999 * np.abs(rays.distances()).max()
            if np.compress(outermost, shadow, acquisition.bin_axes[n]).mean() > 0.1:
                return (
                    f"the object is wider than the scanned circle ({2 * rays.scanned_radius:.4g} mm): it shadows the "
                    f"outermost bins of channel {n + 1}. Use an image that covers the object, with no support"
                )
    return None


def scan_precision(scan: Scan) -> Precision:
    likelihood = likelihood_of(scan)
    return precision(likelihood, likelihood.water_anchors())


def precision_message(scan: Scan) -> str | None:
    return undetermined_message(scan.model.materials, scan_precision(scan)) if len(scan.model.materials) > 1 else None


def _reaches_past(space: ImageSpace, support: np.ndarray, radius: float) -> bool:
    """Whether the user has made room for an object that is wider than the scanned circle."""
    x, y = space.meshgrid[:2]
    return bool(space.domain.extent[:2].min() > 2.1 * radius and (support & (np.hypot(x, y) > 1.05 * radius)).any())


def estimate_offset(scan: Scan) -> list[float]:
    """Each channel's detector offset in mm, estimated from a full turn of views (of the middle row).

    It is the value to give as `offset`, whatever offset the scan's model has now.
    """
    scan = scan if scan.slices is None else scan.slice(scan.slices // 2)
    acquisition, offsets = forward_of(scan.model).acquisition, []
    for n, (channel, data) in enumerate(zip(scan.model.channels, leaves(scan.data), strict=True)):
        with context(f"channel {n + 1}"):
            orbit, geometry = orbit_of(acquisition.rays[n]), geometry_of(channel)
            if not geometry.det_partition.is_uniform:
                raise InputError("estimating the offset needs evenly spaced bins")
            good = good_rays(scan, n)
            sinogram, good = (_middle_row(np.moveaxis(a, acquisition.bin_axes[n], -1)) for a in (data, good))
            centre = axis_bin(sinogram, None if good.all() else good, orbit)
        radius = np.ravel(getattr(geometry, "det_curvature_radius", None) or 1.0)[0]
        offsets.append(float(((sinogram.shape[1] - 1) / 2 - centre) * geometry.det_partition.cell_sides[0] * radius))
    return offsets
