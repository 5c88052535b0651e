"""The public `Scan`: a `SpectralModel` with its measurements, as a shell around the scan on arrays."""

import copy
import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._compute.arrays import broadcasts
from .._errors import InputError, size_text, whole
from .._findings import Finding, taking_notes
from .._scan.lazy import InMemory, LazyScan, ReadingsSource
from .._scan.readings import Readings, check_readings
from .._scan.scan import ArrayScan
from .._solvers.elements import as_array, as_element, leaves
from .._types import Element, ImageLike, PartsLike
from .model import SpectralModel, forward_of, job_model

PerChannel = Sequence[ImageLike | None] | None


@dataclass(frozen=True)
class Origin:
    """Where a scan came from, and what was noticed on its way.

    Attributes
    ----------
    text
        That of its scan file, if it has one.
    warnings, findings
        Those that reading it gave.
    before_binning
        What was corrected in the scan of which this one is a binned copy.
    tilts
        For each channel, the degrees by which its readings were turned upright.
    """

    text: str | None = None
    warnings: tuple[str, ...] = ()
    findings: tuple[Finding, ...] = ()
    before_binning: tuple[Finding, ...] = ()
    tilts: tuple[float, ...] = ()


@dataclass(eq=False)
class _Loaded:
    """A scan's readings in memory. The first three fields are what users see, and may change in place.

    The `rest` is all else that each channel's `Readings` know. It holds none of those three, so nothing is kept twice.
    """

    data: Element
    photons: list[np.ndarray | None]
    mask: list[np.ndarray | None]
    rest: list[Readings]

    @classmethod
    def of(cls, model: SpectralModel, given: Sequence[Readings]) -> "_Loaded":
        """Check each channel's readings, and wrap them in an element of the model's range that shares their arrays."""
        readings = [check_readings(own, channel, model.space.dtype) for channel, own in enumerate(given)]
        data = [own.data for own in readings]
        if [array.shape for array in data] != [space.shape for space in model.range]:
            as_element("data", model.range, data, "channels")  # raises, and names the shapes
        photons = [own.photons for own in readings]
        masks = [own.mask for own in readings]
        rest = [dataclasses.replace(own, values=np.empty(0), photons=None, mask=None) for own in readings]
        return cls(model.range.element(data, copy=False), photons, masks, rest)


class Scan:
    """A model and what it measured: the input of `reconstruct`, `calibrate` and `measure`.

    Parameters
    ----------
    model : SpectralModel
        The scanner, the materials and the image grid.
    data : element of ``model.range``, or sequence of arrays
        -ln transmission, with one sinogram for each channel, in the shape of its part of ``model.range``. That is
        ``[view, bin]`` for a slice, and ``[view, row, bin]`` for a cone beam or a stack. Values that are not finite
        are masked, with a warning; but with `photons`, +inf is a reading of no counts.
    photons : sequence of float or array, optional
        For each channel, the photons that a ray detects in air. Statistical weights need them, and the default method
        uses them. Each broadcasts against its sinogram, so one value for each bin will do.
    mask : sequence of bool array or None, optional
        For each channel, where its readings are good. It broadcasts as `photons` does. By default all are good.

    Attributes
    ----------
    model : SpectralModel
        As given.

    See Also
    --------
    load_scan : Read one from a scan file.
    simulate : Make one from a phantom.

    Examples
    --------
    >>> import numpy as np
    >>> import odl_spectral as osp
    >>> model = osp.paper_model("small", coarsen=8)
    >>> low, high = model(osp.paper_phantom("disc").basis(model.space))
    >>> good = np.arange(32) != 7  # bin 7 is dead
    >>> scan = osp.Scan(model, [low, high], photons=[1e5, 2e5], mask=[good, good])
    >>> scan.data[0].shape
    (20, 32)
    """

    def __init__(
        self, model: SpectralModel, data: PartsLike, *, photons: PerChannel = None, mask: PerChannel = None
    ) -> None:
        if not isinstance(model, SpectralModel):
            raise InputError(f"model must be a SpectralModel, not {type(model).__name__}")
        element = as_element("data", model.range, data, "channels")
        all_photons = _per_channel("photons", model, photons)
        masks = _per_channel("mask", model, mask)
        given = [Readings(*arrays) for arrays in zip(leaves(element), all_photons, masks, strict=True)]
        with taking_notes() as notes:
            loaded = _Loaded.of(model, given)
        if all(np.may_share_memory(*pair) for pair in zip(leaves(loaded.data), leaves(element), strict=True)):
            loaded.data = element  # the user's own element, since nothing in it had to be mended

        self.model = model
        self._origin = Origin(findings=tuple(notes.findings))
        self._source: ReadingsSource | None = None
        self._loaded = loaded

    @functools.cached_property
    def _loaded(self) -> _Loaded:
        """The readings, which a scan that stayed on disk reads on first use."""
        assert self._source is not None
        return _Loaded.of(self.model, self._source.read_all())

    @property
    def data(self) -> Element:
        """-ln transmission, as an element of ``model.range``. For a scan that stayed on disk, this reads all of it."""
        return self._loaded.data

    @property
    def photons(self) -> list[np.ndarray | None]:
        """For each channel, the photons that a ray detects in air, or None if they are not known."""
        return self._loaded.photons

    @property
    def mask(self) -> list[np.ndarray | None]:
        """For each channel, an array that is true where a reading is good, or None if all are."""
        return self._loaded.mask

    @property
    def slices(self) -> int | None:
        """The number of slices of a stack, and None for any other scan."""
        return self.model.space.shape[2] if forward_of(self.model).acquisition.is_stack else None

    def slice(self, row: int) -> "Scan":
        """Return one slice of a stack. Only its detector row is read.

        Parameters
        ----------
        row : int
            The slice's number, from 0.

        Returns
        -------
        Scan
            The 2-D scan of that row.
        """
        if whole("row", row, least=0) >= (self.slices or 0):
            raise InputError(f"there is no slice {row} in a scan with {self.slices or 'no'} slices")
        readings = lazy_scan_of(self).source.read_row(row)
        return scan_from(job_model(self.model), readings)

    def __repr__(self) -> str:
        return f"Scan({self.model!r})"


def _per_channel(name: str, model: SpectralModel, values: PerChannel) -> list[np.ndarray | None]:
    """Return a user's `photons` or `mask` as one array or None for each channel, checked against its sinogram."""
    if values is None:
        return [None] * len(model.range)
    if not hasattr(values, "__len__") or len(values) != len(model.range):
        raise InputError(f"{name} must be a list with one entry for each of the {len(model.range)} channels")
    arrays = []
    for channel, value in enumerate(values):
        array = None if value is None else as_array(value)
        ray_set = forward_of(model).acquisition.set_of_channel(channel)
        if array is not None and ray_set.has_bins_before_rows and array.shape == ray_set.shape[1:2]:
            array = array[:, None]  # one value for each bin
        if array is not None and not broadcasts(array.shape, ray_set.shape):
            raise InputError(
                f"{name} of channel {channel + 1} is {size_text(array.shape)}, "
                f"but its data are {size_text(ray_set.shape)}"
            )
        arrays.append(array)
    return arrays


# What follows are functions, because every method of a `Scan` would be public for good.
# ruff: noqa: SLF001


def check_is_scan(scan: object) -> None:
    """Refuse anything that a user gives in the place of a `Scan`."""
    if not isinstance(scan, Scan):
        raise InputError(f"scan must be a Scan, from load_scan or Scan(model, data), not {type(scan).__name__}")


def scan_on_disk(model: SpectralModel, source: ReadingsSource) -> Scan:
    """Return a scan that reads from `source` only what is needed of it."""
    return _create_scan(model, source, Origin())


def scan_from(model: SpectralModel, readings: Sequence[Readings]) -> Scan:
    """Return the scan of these readings, which keeps all that they know beside data, photons and mask."""
    with taking_notes() as notes:
        loaded = _Loaded.of(model, readings)
    scan = _create_scan(model, None, Origin(findings=tuple(notes.findings)))
    scan._loaded = loaded
    return scan


def _create_scan(model: SpectralModel, source: ReadingsSource | None, origin: Origin) -> Scan:
    """Return a scan with no readings in memory, which the public constructor cannot make."""
    scan = Scan.__new__(Scan)
    scan.model = model
    scan._source = source
    scan._origin = origin
    return scan


def array_scan_of(scan: Scan) -> ArrayScan:
    """Return the scan on arrays, with all of its readings as they are now."""
    fields = zip(scan._loaded.rest, leaves(scan.data), scan.photons, scan.mask, strict=True)
    readings = [dataclasses.replace(rest, values=data, photons=air, mask=mask) for rest, data, air, mask in fields]
    return ArrayScan(forward_of(scan.model), readings)


def lazy_scan_of(scan: Scan) -> LazyScan:
    """Return the scan on arrays, without reading anything that is still on disk."""
    if scan._source is None or "_loaded" in vars(scan):
        return LazyScan(forward_of(scan.model), InMemory(array_scan_of(scan).readings))
    return LazyScan(forward_of(scan.model), scan._source)


def scan_origin(scan: Scan) -> Origin:
    """Return where the scan came from."""
    return scan._origin


def with_origin(scan: Scan, origin: Origin) -> Scan:
    """Return the same scan with another record of where it came from."""
    other = copy.copy(scan)
    other._origin = origin
    return other


def with_model(scan: Scan, model: SpectralModel) -> Scan:
    """Return the same measurements under another model with the same range."""
    other = copy.copy(scan)
    other.model = model
    return other
