"""What identifies a job, so that a checkpoint is resumed only by the job that wrote it.

A fingerprint has grown with the checkpoint's format, and each of its parts must stay as that format wrote it:

| part | since format | holds |
|---|---|---|
| settings, sketch | 1 | the first options as text, and the norm and one projection of each array |
| later settings | 2 | further options |
| fields | 5 | every field of the options, materials, channels and readings by name, so also any that is added later |
"""

import dataclasses
import json
from collections.abc import Iterator

import numpy as np

from .._compute.arrays import probe, sketch
from .._io.stored.checkpoint import Fingerprint
from .._model.forward import ForwardModel
from .._solvers.elements import leaves
from .._solvers.given_priors import Priors
from .._solvers.pdhg.priors.denoiser import apply_denoiser
from .._solvers.pdhg.priors.penalties import find_conjugate_proximal
from .job import Job
from .options import Options

#: Fields that the sketches stand for, that follow from other fields, or that do not change the result.
_NOT_BY_NAME = frozenset({"values", "penalties", "denoiser", "effective", "readout", "memory", "uncertainty"})
#: Fields of the readings that are estimated band by band, and so vary with a limit on memory.
_OF_BANDS = frozenset({"dark_variance", "flat_error"})
_FEW = 4  # numbers, as in a window or a bound, which may be infinite
_CONTRASTS = (0.01, 1.0)  # of the probes by which priors are known: a faint one and a full one

Entry = tuple[str, object]


def fingerprint(job: Job, options: Options) -> Fingerprint:
    """Return what tells this job under these options from any other."""
    arrays = _arrays(job, options)
    return Fingerprint(
        settings=json.dumps(_settings(job, options, arrays)),
        later_settings=json.dumps(_later_settings(job.scan.model, options)),
        sketch=np.array([sketch(array) for array in arrays if array is not None]),
        fields=json.dumps(dict(_fields(job, options))),
    )


def _arrays(job: Job, options: Options) -> list[np.ndarray | None]:
    """Return the arrays that are sketched, in their stored order."""
    model = job.scan.model
    arrays: list = [options.support, job.space.min_pt, job.space.max_pt]
    arrays += [readings.data for readings in job.readings]
    arrays += [readings.photons for readings in job.readings]
    arrays += [readings.mask for readings in job.readings]
    for transmission in model.transmissions:
        arrays += [transmission.mean_attenuation, transmission.air_level]
    for rays in model.acquisition.rays:
        if rays is not None:
            arrays += rays.arrays()
    if None in model.acquisition.rays:  # a projector without a geometry is known only by what it does
        image = probe(job.space.size).reshape(1, *model.grid.shape)
        arrays += model.acquisition.paths(image.astype(model.grid.dtype))
    return arrays + list(_effects_of_priors(job, options.priors))


def _effects_of_priors(job: Job, priors: Priors) -> Iterator[np.ndarray]:
    """Yield what a user's penalties and denoiser do to some probes, which is all that they can be known by."""
    if not priors.penalties and priors.denoiser is None:
        return
    space = job.space
    for contrast in _CONTRASTS:
        values = contrast * (1 + probe(len(job.model.materials) * space.size))
        images = values.reshape(-1, *space.shape).astype(space.dtype)
        for g, L in priors.penalties:
            mapped = L(job.model.domain.element(list(images)))
            yield from leaves(mapped)
            yield from leaves(find_conjugate_proximal(g)(1.0)(mapped))
        if priors.denoiser is not None:
            yield apply_denoiser(priors.denoiser, images)


def _settings(job: Job, options: Options, arrays: list[np.ndarray | None]) -> dict[str, object]:
    """Return the settings of format 1."""
    return {
        "method": options.method,
        "iterations": options.iterations,
        "tolerance": options.tolerance,
        "statistical": options.statistical,
        "cutoff": options.cutoff,
        "constraints": [dataclasses.astuple(constraint) for constraint in options.priors.constraints],
        "materials": [material.name for material in job.model.materials],
        "backend": job.model.backend,
        "dtype": str(job.space.dtype),
        "shapes": [None if array is None else np.shape(array) for array in arrays],
    }


def _later_settings(model: ForwardModel, options: Options) -> dict[str, object]:
    """Return the settings of formats 2 to 4. Those that came last are left out where they do not apply."""
    settings: dict[str, object] = {
        "weights": options.weights,
        "corrections": options.corrections,
        "slabs": options.slabs,
        "smoothing": options.priors.smoothing,
    }
    if options.in_bands:
        settings["bands"] = True
    if model.detection is not None:
        settings["readouts"] = [
            (own.blur, own.pile_up, own.lag, own.lag_start == "air", own.exposure, own.adds_to_total)
            for own in model.readouts
        ]
    return settings


def _fields(job: Job, options: Options) -> Iterator[Entry]:
    """Yield every field of the job's options, materials, channels and readings, under a name that a user can follow."""
    left_out = _NOT_BY_NAME | _OF_BANDS if options.memory else _NOT_BY_NAME
    model = job.scan.model
    yield from _entries_of_fields("options", options, left_out)
    yield from _entries("material", model.materials, left_out)
    yield "channel", len(model.channels)
    for number, channel in enumerate(model.channels, start=1):
        yield from _entries_of_fields(f"channel {number}", channel, left_out)
    for number, readings in enumerate(job.readings, start=1):
        yield from _entries_of_fields(f"readings {number}", readings, left_out)


def _entries_of_fields(name: str, record: object, left_out: frozenset[str]) -> Iterator[Entry]:
    """Yield the entries of each field of a dataclass."""
    assert dataclasses.is_dataclass(record)
    for field in dataclasses.fields(record):
        if field.name not in left_out:
            yield from _entries(f"{name}: {field.name}", getattr(record, field.name), left_out)


def _entries(name: str, value: object, left_out: frozenset[str]) -> Iterator[Entry]:
    """Yield a value as plain entries: a dataclass by its fields, a list by its items, and an array by its sketch."""
    if dataclasses.is_dataclass(value):
        yield name, type(value).__name__
        yield from _entries_of_fields(name, value, left_out)
    elif value is None or isinstance(value, str | bool | int):
        yield name, value
    elif isinstance(value, tuple | list) and not _is_numeric(value):
        yield name, len(value)
        for number, item in enumerate(value, start=1):
            yield from _entries(f"{name} {number}", item, left_out)
    else:
        array = np.asarray(value)
        if array.size <= _FEW:
            array = np.nan_to_num(array, posinf=-1.0)
        yield name, [array.shape, *sketch(array)]


def _is_numeric(value: object) -> bool:
    """Tell whether a value is a number or an array, or nested lists that make one."""
    if not isinstance(value, tuple | list):
        return isinstance(value, float | int | np.number | np.ndarray)
    return bool(value) and all(map(_is_numeric, value)) and len({np.shape(item) for item in value}) == 1
