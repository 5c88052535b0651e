"""What identifies a job, so that a checkpoint is resumed only by the job that wrote it."""

import dataclasses
import json
from collections.abc import Iterator

import numpy as np

from .._compute.arrays import probe, sketch
from .._io.stored.checkpoint import Fingerprint
from .._odl.model import SpectralModel, forward_of
from .._odl.scan import Scan, channels_of
from .._solvers.elements import leaves
from .._solvers.pdhg.priors.denoiser import denoised
from .._solvers.pdhg.priors.penalties import conjugate_proximal
from .._solvers.problem import Priors
from .options import Options

# The arrays of `fingerprint` hold what these do. A limit on memory does not change the result.
_KNOWN_OTHERWISE = frozenset({"geometry", "penalties", "denoiser", "data", "memory"})
_FEW = 4  # numbers, as in a window or a bound, which may be infinite


def fingerprint(scan: Scan, options: Options) -> Fingerprint:
    model, acquisition = scan.model, forward_of(scan.model).acquisition
    arrays = [options.support, model.space.min_pt, model.space.max_pt, *leaves(scan.data), *scan.photons, *scan.mask]
    for transmission in forward_of(model).transmissions:
        arrays += [transmission.mean_attenuation, transmission.air_level]
    arrays += [array for rays in acquisition.rays if rays is not None for array in rays.arrays()]
    if None in acquisition.rays:  # a projector without a geometry is known only by what it does
        arrays += acquisition.paths(probe(model.space.size).reshape(1, *model.space.shape).astype(model.space.dtype))
    arrays += _effects(model, options.priors)
    settings = {name: getattr(options, name) for name in ("method", "iterations", "tolerance", "statistical", "cutoff")}
    settings |= {
        "constraints": [dataclasses.astuple(constraint) for constraint in options.priors.constraints],
        "materials": [material.name for material in model.materials],
        "backend": model.backend,
        "dtype": str(model.space.dtype),
        "shapes": [None if array is None else np.shape(array) for array in arrays],
    }
    # Format 1 had no more than the above, so those stay as they are.
    later = {name: getattr(options, name) for name in ("weights", "corrections", "slabs")}
    later |= {"smoothing": options.priors.smoothing} | ({"bands": True} if options.in_bands else {})
    if forward_of(model).detection is not None:
        later["readouts"] = [dataclasses.astuple(readout) for readout in forward_of(model).readouts]
    more = json.dumps(later)
    sketches = np.array([sketch(array) for array in arrays if array is not None])
    return Fingerprint(json.dumps(settings), more, sketches, json.dumps(dict(_fields(scan, options))))


def _fields(scan: Scan, options: Options) -> Iterator[tuple[str, object]]:
    """Every field of the job's options, materials, channels and readings, so also any that is added later."""
    left_out = _KNOWN_OTHERWISE | ({"dark_variance", "flat_error"} if options.memory else set())  # vary with the limit

    def walk(name: str, value: object) -> Iterator[tuple[str, object]]:
        if dataclasses.is_dataclass(value):
            yield name, type(value).__name__
            for field in dataclasses.fields(value):
                if field.name not in left_out:
                    yield from walk(f"{name}: {field.name}", getattr(value, field.name))
        elif value is None or isinstance(value, str | bool | int):
            yield name, value
        elif isinstance(value, tuple | list) and not _is_numeric(value):
            yield name, len(value)
            for n, item in enumerate(value):
                yield from walk(f"{name} {n + 1}", item)
        else:
            array = np.asarray(value)
            yield name, [array.shape, *sketch(array if array.size > _FEW else np.nan_to_num(array, posinf=-1.0))]

    yield from walk("options", options)
    yield from walk("material", scan.model.materials)
    yield from walk("channel", scan.model.channels)
    yield from walk("readings", channels_of(scan))


def _is_numeric(values: object) -> bool:
    if isinstance(values, tuple | list):
        return bool(values) and all(map(_is_numeric, values)) and len({np.shape(item) for item in values}) == 1
    return isinstance(values, float | int | np.number | np.ndarray)


def _effects(model: SpectralModel, priors: Priors) -> Iterator[np.ndarray]:
    """Penalties and a denoiser are known by what they do to a probe, at a faint and at a full contrast."""
    for scale in (0.01, 1.0) if priors.penalties or priors.denoiser else ():
        images = (scale * (1 + probe(model.domain.size))).reshape(-1, *model.space.shape).astype(model.space.dtype)
        for g, L in priors.penalties:
            mapped = L(model.domain.element(list(images)))
            yield from (*leaves(mapped), *leaves(conjugate_proximal(g)(1.0)(mapped)))
        if priors.denoiser is not None:
            yield denoised(priors.denoiser, images)
