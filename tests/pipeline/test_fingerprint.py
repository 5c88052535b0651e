"""A checkpoint is refused once anything has changed that its result depends on."""

import copy
import dataclasses

import numpy as np
import pytest
from helpers import ENERGIES, LOW, huber_penalties, small_scan, small_stack

import odl_spectral as osp
from odl_spectral._odl.scan import array_scan_of
from odl_spectral._pipeline import gather
from odl_spectral._pipeline.fingerprint import fingerprint
from odl_spectral._pipeline.job import Job
from odl_spectral._pipeline.options import Options, Request, check_options
from odl_spectral._scan.readings import Readings
from odl_spectral._solvers.given_priors import Priors

SCAN = small_scan()
OPTIONS = check_options(SCAN, Request(iterations=9, tolerance=0, support=None))
OPTIONS = dataclasses.replace(OPTIONS, priors=Priors((osp.Constraint(energy=70),)))
DETECTOR = osp.Detector("counting", window=(30, np.inf), lag=[(0.01, 5)])
ENERGY = osp.Channel(SCAN.model.channels[0].geometry, LOW, DETECTOR).detected_spectrum().photons @ ENERGIES[:10]
CHANNEL = osp.Channel(SCAN.model.channels[0].geometry, LOW, DETECTOR, calibration=osp.Calibration(energy=ENERGY))
ONES = np.ones((36, 48))

#: Another value for every field. A new field fails the tests until it is here.
OTHERS = {
    Options: {
        "method": "ncpd",
        "priors": Priors(),
        "iterations": 10,
        "tolerance": 1e-9,
        "support": np.eye(24, dtype=bool),
        "weights": "likelihood",
        "cutoff": 0.5,
        "corrections": False,
        "may_grow": False,
        "slabs": 2,
        "bin": 2,
        "in_bands": True,
        "cuts": (True, False),
        "memory": 1e9,
    },
    Priors: {
        "constraints": (),
        "penalties": tuple(huber_penalties(SCAN.model, 1.0)),
        "denoiser": np.abs,
        "smoothing": 2.0,
        "is_automatic": True,
    },
    osp.Constraint: {"energy": 71.0, "material": "bone", "gamma": 3.0, "nonnegative": False},
    osp.Channel: {
        "geometry": small_scan(offset=0.1).model.channels[0].geometry,
        "spectrum": LOW.filtered("Al", 0.01),
        "detector": osp.Detector("counting"),
        "calibration": None,
    },
    osp.Spectrum: {"energies": ENERGIES + 0.01, "photons": 2 * LOW.photons, "widths": np.full(ENERGIES.size, 5.0)},
    osp.Detector: {
        "response": "integrating",
        "window": (30, 200),
        "sensor": (osp.Material("CdTe"), 3.0),
        "front": (osp.Material("Al"), 0.01),
        "matrix": osp.ResponseMatrix(np.eye(ENERGIES.size), detected=ENERGIES, incident=ENERGIES),
        "blur": 0.5,
        "pile_up": 0.01,
        "lag": ((0.01, 6),),
        "lag_start": "air",
    },
    osp.Calibration: dict.fromkeys(["hardening", "tilt", "scatter", "air_level", "low_shift", "high_shift"], 0.01)
    | {"energy": ENERGY + 0.01, "object_scatter": ((0.01, 9.0),), "cells": tuple(np.full((3, 48), 1e-3))}
    | {"blur": 0.3, "pile_up": 0.1, "deepest": 3.0, "voltage_shift": 0.1, "aluminium": 0.1}
    | {"uncertainty": (("tilt", (0.1,)),)},
    osp.Material: {
        "name": "H2O",
        "density": 1.001,
        "fractions": (("H", 0.11), ("O", 0.89)),
        "table": ((10.0, 200.0), (5.0, 0.1)),
    },
    Readings: {
        "values": SCAN.data[0].data + 1e-4,
        "photons": 5 * ONES,
        "mask": np.arange(48) > 0,
        "deficit": 1e-3 * ONES,
        "dark_variance": 2.0,
        "dark": ONES,
        "flat_error": 1.01 * ONES,
        "first_row": 1,
    },
}


def print_with(kind=None, name=None):
    def own(value, **parts):
        value = copy.copy(value)
        for key, part in (parts | ({name: OTHERS[kind][name]} if type(value) is kind else {})).items():
            object.__setattr__(value, key, part)
        return value

    channel = own(CHANNEL, spectrum=own(LOW), detector=own(DETECTOR), calibration=own(CHANNEL.calibration))
    model = osp.SpectralModel(SCAN.model.space, [own(osp.Material("water"))], [channel])
    priors = own(OPTIONS.priors, constraints=(own(OPTIONS.priors.constraints[0]),))
    if priors.penalties:
        priors = dataclasses.replace(priors, penalties=tuple(huber_penalties(model, 1.0)))
    return fingerprint(Job(model, [own(array_scan_of(SCAN).readings[0])]), own(OPTIONS, priors=priors))


@pytest.mark.parametrize(
    ("kind", "name"), [(kind, f.name) for kind in OTHERS for f in dataclasses.fields(kind) if f.name != "is_log"]
)
def test_each_field_counts_but_those_that_leave_the_result_as_it_is(kind, name):
    assert name in OTHERS[kind], f"give {kind.__name__}.{name} another value in OTHERS"
    assert (print_with(kind, name).difference(print_with()) is None) == (name in ("memory", "uncertainty"))


def test_a_stack_cannot_be_resumed_with_another_scatter(tmp_path, monkeypatch):
    def stack(share):
        model, channels = (scan := small_stack()).model, []
        for channel in model.channels:
            detected = channel.detected_spectrum()
            calibration = osp.Calibration(energy=detected.photons @ detected.energies, object_scatter=((share, 30.0),))
            channels.append(dataclasses.replace(channel, calibration=calibration))
        return osp.Scan(osp.SpectralModel(model.space, model.materials, channels), scan.data)

    options = {"iterations": 5, "tolerance": 0, "output": tmp_path / "r.h5"}
    monkeypatch.setattr(gather, "remove_checkpoints", lambda *_: None)
    osp.reconstruct(stack(1e-3), **options)
    osp.reconstruct(stack(1e-3), **options, overwrite=True)
    with pytest.raises(osp.InputError, match="channel 1: calibration: object_scatter"):
        osp.reconstruct(stack(2e-3), **options, overwrite=True)
