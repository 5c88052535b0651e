"""Reading a scan file: its tables, each channel's plan, the image, the model, and then the readings."""

import math
from collections.abc import Sequence
from pathlib import Path

from numpy.typing import DTypeLike

from ..._errors import context
from ..._findings import condense, report, taking_notes
from ..._odl.channel import Channel
from ..._odl.model import SpectralModel, forward_of
from ..._odl.scan import Origin, Scan, scan_from, scan_on_disk, with_origin
from ..._odl.spaces import float_type
from ..._physics.materials import Material, as_materials
from ..._scan.parts import slab
from ..files import PathLike, check_format
from ..formats.section import Section, read_toml, require_complete
from ..formats.text import read_text
from ..stored.calibration_file import apply_calibration_file
from .alignment import settle_offsets, settle_tilt
from .channel_plan import DETECTOR_KEYS, ChannelPlan, build_channel, find_doubts, plan_channel
from .geometry_tables import GEOMETRY_KEYS, middle_of_angles
from .image import IMAGE_KEYS, parse_image
from .materials import parse_material
from .source import ScanFiles
from .windows import split_into_channels

FORMAT = 1

_TOP_KEYS = ("format", "materials", "geometry", "detector", "image", "channel", "calibration")
_MOST_READ_AT_ONCE = 2**25  # readings; those of a larger cone beam stay on disk


def load_scan(path: PathLike, dtype: DTypeLike = "float32", *, backend: str = "numba") -> Scan:
    """Read a scan file and the data that it names.

    Counts and transmissions are converted to -ln transmission, and bad readings are masked with a warning. The data of
    a stack or of a large cone beam stay on disk until a part of them is needed, so their files must stay in place.

    Parameters
    ----------
    path : str or path-like
        The scan file, which is TOML. The files that it names are absolute, or relative to its folder.
    dtype : str or numpy.dtype, optional
        The precision of the images and the data, ``"float32"`` or ``"float64"``. Default: ``"float32"``.
    backend : {"numba", "astra_cpu", "astra_cuda"}, optional
        The projector, as in `SpectralModel`. The default is ``"numba"``, which is built in.

    Returns
    -------
    Scan
        The model that the file describes, with its readings.

    Raises
    ------
    InputError
        If a key is unknown, is missing or would have no effect, or if a file cannot be read or does not fit the
        others. The message names the file, the key and the cause.

    See Also
    --------
    save_scan : Write a scan file.
    Scan : Build a scan from arrays.

    Examples
    --------
    Counts of 10000 in air, and of half as many behind the object:

    >>> import odl_spectral as osp
    >>> import numpy as np
    >>> from pathlib import Path
    >>> counts = np.full((18, 24), 10000)  # [view, bin]
    >>> counts[:, 8:16] = 5000
    >>> np.save("counts.npy", counts)
    >>> _ = Path("counts.toml").write_text('''
    ... format = 1
    ... materials = ["water"]
    ... geometry = {beam = "parallel"}
    ... detector = {bins = 24, bin_size = 4.0, response = "counting"}
    ... image = {shape = [16, 16], pixel_size = 4.0}
    ... [[channel]]
    ... data = "counts.npy"
    ... kind = "counts"
    ... air = 10000
    ... angles = {start = 0, step = 10}
    ... spectrum = {energy = 60}
    ... ''')
    >>> scan = osp.load_scan("counts.toml")
    >>> round(float(scan.data[0].data.max()), 3)  # ln 2
    0.693
    """
    path = Path(path)
    precision = float_type(dtype)
    with taking_notes() as notes, context(path):
        top = Section(require_complete(read_toml(path)), _TOP_KEYS, path.parent.absolute())
        check_format(top["format"], FORMAT, "scan file")
        materials = _parse_materials(top)
        geometry = _open_table(top, "geometry", GEOMETRY_KEYS)
        detector = _open_table(top, "detector", DETECTOR_KEYS)
        image = _open_table(top, "image", IMAGE_KEYS)

        plans = _plan_channels(top, geometry, detector)
        with context("[image]"):
            space = parse_image(image, plans, len(materials), precision)
        model = SpectralModel(space, materials, _build_channels(top, plans), backend=backend)
        scan = _attach_readings(model, plans)

    tilts = tuple(math.degrees(plan.files.tilt.angle) if plan.files.tilt else 0.0 for plan in plans)
    return with_origin(scan, Origin(read_text(path), tuple(notes.warnings), tuple(notes.findings), tilts=tilts))


def _parse_materials(top: Section) -> tuple[Material, ...]:
    """Return the basis materials."""
    with context("materials"):
        entries = top["materials"]
        if isinstance(entries, list):  # `as_materials` refuses anything else
            entries = [parse_material(entry, top.folder) for entry in entries]
        return as_materials(entries)


def _open_table(top: Section, name: str, keys: Sequence[str]) -> Section:
    """Return the table ``[name]``, which may have only these keys."""
    table = top[name]
    with context(f"[{name}]"):
        return Section(table, keys, top.folder)


def _plan_channels(top: Section, geometry: Section, detector: Section) -> list[ChannelPlan]:
    """Return the plan of each channel. One ``[[channel]]`` table may stand for several."""
    plans: list[ChannelPlan] = []
    for table in top.tables("channel"):
        with context(f"channel {len(plans) + 1}"):
            own_tables = split_into_channels(table, top.folder)
        for own_table in own_tables:
            name = f"channel {len(plans) + 1}"
            with context(name):
                plan = plan_channel(own_table, name, geometry, detector)
                with context("[detector]"):
                    plans.append(settle_tilt(plan))
    return plans


def _build_channels(top: Section, plans: Sequence[ChannelPlan]) -> list[Channel]:
    """Return the model's channels with their offsets and their calibration, and report any doubts about them."""
    middle_angle = middle_of_angles([plan.angles for plan in plans])
    channels = [build_channel(plan, middle_angle) for plan in settle_offsets(plans)]

    is_calibrated = "calibration" in top
    if is_calibrated:
        with context("calibration"):
            channels = apply_calibration_file(channels, top.path("calibration"))
    for doubt in condense(doubt for plan in plans for doubt in find_doubts(plan, is_calibrated)):
        report(doubt)
    return channels


def _attach_readings(model: SpectralModel, plans: Sequence[ChannelPlan]) -> Scan:
    """Return the scan of a model, with its readings in memory or still on disk."""
    channels = tuple(plan.files for plan in plans)
    source = ScanFiles(channels, forward_of(model).grid.dtype, has_rows=model.space.ndim == 3)
    if not _is_worth_leaving_on_disk(model):
        return scan_from(model, source.read_all())
    middle_row = min(plan.data.shape[1] for plan in plans) // 2
    source.read_row(middle_row)  # so that mistakes in the data show at once
    return scan_on_disk(model, source)


def _is_worth_leaving_on_disk(model: SpectralModel) -> bool:
    """Tell whether a scan is a stack, or a cone beam that is large or has rows that miss the volume."""
    forward = forward_of(model)
    if not forward.acquisition.is_cone_beam:
        return forward.acquisition.is_stack
    pairs = zip(slab(forward).selections, forward.acquisition.sets, strict=True)
    has_unused_rows = any(used.rows.stop - used.rows.start < ray_set.shape[1] for used, ray_set in pairs)
    return has_unused_rows or sum(space.size for space in model.range) > _MOST_READ_AT_ONCE
