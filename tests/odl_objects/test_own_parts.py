"""A user's own ODL spaces and projectors."""

import numpy as np
import odl
import pytest
from helpers import (
    DISC,
    ENERGIES,
    FAN,
    HIGH,
    LOW,
    adjoint_error,
    flat,
    random_element,
    relative_error,
    small_model,
    turn,
)
from odl.applications import tomo

import odl_spectral as osp

SPACE = osp.image_space((40, 40), 2.5)


def water_model(geometry, space=SPACE, spectrum=LOW, **options):
    return osp.SpectralModel(space, ["water"], [osp.Channel(geometry, spectrum)], **options)


@pytest.mark.parametrize("rows", [10, 6])  # as many as there are bins, or not
@pytest.mark.parametrize("varies_by_row", [False, True])
def test_a_bowtie_a_mask_and_photons_lie_along_the_bins_of_ones_own_cone_beam(rows, varies_by_row, tmp_path):
    space = osp.image_space((8, 8, 6), 6.0)
    geometry = osp.cone_geometry(turn(7), **FAN, bins=10, bin_size=9.0, rows=rows)
    thickness = np.arange(10.0)
    if varies_by_row:
        thickness = thickness + np.arange(rows)[:, None] ** 2
    spectrum = LOW.filtered("Al", thickness)
    own = water_model(tomo.RayTransform(space, geometry, impl=osp.NumbaBackend), space, spectrum)
    built_in = water_model(geometry, space, spectrum)
    x = random_element(own.domain, low=0)
    assert own(x)[0].data.swapaxes(1, 2) == pytest.approx(built_in(x)[0].data, abs=1e-5)

    own_photons = osp.simulate(own, x, photons=1e4).photons[0]
    built_in_photons = osp.simulate(built_in, x, photons=1e4).photons[0]
    assert np.array_equal(own_photons.T, np.atleast_2d(built_in_photons))

    photons = np.arange(1.0, 11.0)
    osp.save_scan(osp.Scan(own, own(x), photons=[photons], mask=[photons != 3]), tmp_path / "scan.toml")
    saved = osp.load_scan(tmp_path / "scan.toml")
    assert np.array_equal(saved.photons[0][2, 1], photons)
    assert not saved.mask[0][..., 2].any()
    assert relative_error(saved.model(x), built_in(x)) < 1e-5


def test_a_projector_on_another_grid_is_refused_unless_it_is_scaled_to_mm():
    geometry_in_cm = osp.parallel_geometry(turn(9), bins=30, bin_size=0.4)
    transform = tomo.RayTransform(osp.image_space((40, 40), 0.25), geometry_in_cm, impl=osp.NumbaBackend)
    with pytest.raises(osp.InputError, match=r"another grid.*pixels of \(0.25, 0.25\) mm"):
        water_model(transform)

    scaled = water_model(10.0 * transform)
    built_in = water_model(osp.parallel_geometry(turn(9), bins=30, bin_size=4.0))
    assert relative_error(scaled(scaled.domain.one()), built_in(built_in.domain.one())) < 1e-5


def test_ones_own_astra_transform_keeps_the_offset_of_a_parallel_beam():
    geometry = osp.parallel_geometry(turn(30), bins=60, bin_size=2.0, offset=12.0)
    transform = tomo.RayTransform(SPACE, geometry, impl="astra_cpu")
    own = water_model(transform)
    x = [DISC.basis(SPACE)[0]]
    assert relative_error(own(x), water_model(geometry)(x)) < 0.01
    assert adjoint_error(own.derivative(x)) < 1e-4
    with pytest.raises(osp.InputError, match="offset, which ODL drops"):
        water_model(transform * odl.IdentityOperator(SPACE))


def test_what_astra_cannot_do_is_refused_when_the_model_is_built():
    even = osp.parallel_geometry(turn(9), bins=4, bin_size=9.0)
    with pytest.raises(osp.InputError, match="needs square pixels"):
        water_model(even, osp.image_space((9, 9), (2.0, 3.0)), backend="astra_cpu")

    uneven = tomo.Parallel2dGeometry(even.motion_partition, odl.nonuniform_partition([-9, -2, 1, 12]))
    with pytest.raises(osp.InputError, match="needs evenly spaced bins"):
        water_model(uneven, backend="astra_cpu")


def test_a_space_weighted_by_an_array_is_stored_with_its_result(tmp_path):
    weights = np.linspace(1, 2, 576, dtype="float32").reshape(24, 24)
    space = odl.uniform_discr([-50, -50], [50, 50], (24, 24), dtype="float32", weighting=weights)
    model = osp.SpectralModel(space, ["water", "bone"], small_model().channels)
    scan = osp.simulate(model, DISC.basis(space))
    result = osp.reconstruct(scan, gamma=19.0, iterations=30, tolerance=0, output=tmp_path / "result.h5")
    stored = osp.load_result(tmp_path / "result.h5")
    assert np.array_equal(stored.space.weighting.array, weights)
    assert np.array_equal(flat(stored.basis), flat(result.basis))


def test_a_channel_tells_the_spectrum_that_it_detects():
    geometry = osp.parallel_geometry(turn(3), bins=9, bin_size=9.0)
    detector = osp.Detector(window=(60, 100), sensor=("CsI", 0.5))
    in_window = (ENERGIES >= 60) & (ENERGIES < 100)
    absorbed = 1 - np.exp(-0.05 * osp.Material("CsI").attenuation(ENERGIES))
    signal = (HIGH.photons * ENERGIES * absorbed)[in_window]
    detected = osp.Channel(geometry, HIGH, detector).detected_spectrum()
    assert np.array_equal(detected.energies, ENERGIES[in_window])
    assert detected.photons == pytest.approx(signal / signal.sum())

    def read_bone(channel):
        return osp.SpectralModel(SPACE, ["bone"], [channel])([SPACE.one()])

    calibrated = osp.Channel(geometry, HIGH, detector, calibration=osp.Calibration(energy=80, hardening=0.4))
    equivalent = osp.Channel(geometry, calibrated.detected_spectrum(), osp.Detector("counting"))
    assert relative_error(read_bone(calibrated), read_bone(equivalent)) < 1e-6
