"""An object that moved between the scans at two voltages, and objects that only look different in them."""

import re

import numpy as np
import pytest
from diagnostics import scans
from helpers import FAN, HIGH, LOW, small_model, turn
from pipeline.test_reconstruct import interrupt_at

import odl_spectral as osp
from odl_spectral._calibration import registration
from odl_spectral._calibration.registration import estimate_poses
from odl_spectral._odl.scan import array_scan_of
from odl_spectral._simulation.phantoms import exact_paths
from odl_spectral._solvers.pdhg.iteration import PrimalDual
from odl_spectral._solvers.pwls.run import PWLS
from odl_spectral._tomo.pose import Pose

PIXEL = 2.0
# The centre, the radius, and the added water and bone.
BODY = [((2, -1), 36, (1, 0)), ((18, 6), 7, (-0.6, 0.6)), ((-16, -12), 6, (-0.8, 0)), ((-8, 20), 5, (-0.3, 0.3))]
STILL = Pose()
MOVED = Pose((1.0, -0.6), np.radians(1.5), 1.01)


def scanner(beam="fan", pattern="full", second_bins=72):
    channels = []
    all_angles = osp.scan_angles(pattern, 96, fan_angle=0.4)
    for angles, spectrum, bins in zip(all_angles, (LOW, HIGH), (72, second_bins), strict=True):
        if beam == "parallel":
            rays = osp.parallel_geometry(angles, bins=bins, bin_size=1.4)
        else:
            rays = osp.fan_geometry(angles, **FAN, bins=bins, bin_size=2.1, curved=beam == "curved")
        channels.append(osp.Channel(rays, spectrum))
    return osp.SpectralModel(osp.image_space((48, 48), PIXEL), ["water", "bone"], channels)


def phantom(pose=STILL, parts=BODY):
    discs = [
        osp.Ellipse(pose.apply(np.array(centre)), pose.scale * radius, np.divide(values, pose.scale))
        for centre, radius, values in parts
    ]
    return osp.Phantom(["water", "bone"], discs)


def scan_of(pose, model=None, parts=BODY, photons=1e6):
    model = model or scanner()
    first, second = (
        osp.simulate(model, phantom(own, parts), photons=photons, rays_per_cell=3) for own in (STILL, pose)
    )
    return osp.Scan(model, [first.data[0], second.data[1]], photons=first.photons)


def pixels_apart(found, truth):
    skin = 36 * np.array([np.cos(turn(12)), np.sin(turn(12))]).T
    return np.linalg.norm(found.apply(skin) - truth.apply(skin), axis=1).max() / PIXEL


def bone_error(result):
    return np.std(result.basis[1].data - phantom().basis(result.space)[1].data)


@pytest.mark.parametrize(("beam", "pattern"), [("fan", "full"), ("curved", "short"), ("parallel", "switching")])
@pytest.mark.parametrize("pose", [Pose((0.5, 0)), MOVED, Pose((-7, 6), np.radians(-3), 0.98)])
def test_a_pose_is_found_to_a_tenth_of_a_pixel(beam, pattern, pose):
    first, found = estimate_poses(array_scan_of(scan_of(pose, scanner(beam, pattern))))
    assert first is None
    assert pixels_apart(found, pose) < 0.1


def test_a_plain_cylinder_shows_its_shift_by_its_outline():
    _, found = estimate_poses(array_scan_of(scan_of(Pose((1.0, 0.5)), parts=BODY[:1])))
    assert found.apply(np.array([2, -1])) == pytest.approx([3, -0.5], abs=0.05)
    assert found.scale == pytest.approx(1, abs=2e-3)


def test_a_thin_wall_does_not_bias_the_scale():
    in_a_tube = [((0, 0), 38, (0, 1)), ((0, 0), 37, (1, -1)), *BODY[1:]]
    _, found = estimate_poses(array_scan_of(scan_of(MOVED, parts=in_a_tube)))
    assert found.scale == pytest.approx(MOVED.scale, abs=3e-3)


@pytest.mark.parametrize("beam", ["fan", "curved", "parallel"])
def test_moved_rays_see_the_still_object_as_the_real_ones_saw_the_moved_one(beam):
    rays = array_scan_of(scan_of(STILL, scanner(beam))).model.acquisition.rays[0]
    expected = exact_paths(phantom(MOVED), rays)
    assert exact_paths(phantom(), MOVED.rays_in_image(rays)) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("parts", "options"),
    [
        (BODY, {}),
        (BODY, {"pattern": "short"}),
        (BODY, {"second_bins": 44}),
        ([((0, 0), 38, (0, 1)), ((0, 0), 36.5, (1, -1))], {}),  # a skull, whose outline is of another material
        ([((0, 0), 40, (0, 1)), ((0, 0), 36, (1, -1))], {}),
        ([((0, 0), 38, (0, 1)), ((0, 0), 37, (1, -1)), *BODY[1:]], {}),
        ([((0, 0), 38, (0, 1)), ((0, -1), 37, (1, -1))], {}),  # bone on one side
        ([((0, 0), 38, (0, 1)), ((0, -1), 37, (1, -1)), *BODY[1:]], {}),
        ([((0, 0), 38, (0, 1.5))], {}),  # strong beam hardening
        ([((5, 0), 70, (1, 0)), ((18, 6), 7, (-0.6, 0.6))], {"pattern": "short"}),  # wider than the detector
        ([((0, 0), 1, (0, 0))], {}),
    ],
)
@pytest.mark.parametrize("photons", [3e3, None])
def test_a_still_object_has_no_pose(parts, options, photons):
    model = scanner(**options)
    scan = osp.simulate(model, phantom(parts=parts), photons=photons, rays_per_cell=3)
    assert estimate_poses(array_scan_of(scan)) == [None, None]


@pytest.mark.parametrize("views", [30, 64, 120])
def test_the_streaks_of_metal_in_alternating_views_are_no_turn(views):
    with_rod = [((0, 0), 40, (1, 0)), ((2, 1), 3, (-1, 8))]
    scan = osp.simulate(small_model(96, views, pattern="switching"), phantom(parts=with_rod), photons=1e6)
    assert estimate_poses(array_scan_of(scan)) == [None, None]


@pytest.mark.parametrize("filters", [(0.01, 3), (3, 0.01)])
def test_the_cupping_of_a_wrong_spectrum_is_no_pose(filters):
    stated, real = ([osp.Spectrum.tube(kvp, filters={"Al": mm}) for kvp in (50, 80, 140)] for mm in filters)
    data = -np.log(scans.transmissions(scans.scanner(spectra=real)))
    assert not any(estimate_poses(array_scan_of(osp.Scan(scans.scanner(spectra=stated), list(data)))))


def test_the_default_method_undoes_it_and_measure_agrees():
    scan = scan_of(MOVED)
    with pytest.warns(osp.SpectralWarning, match="channel 2 sees the object in another pose .* That is undone"):
        result = osp.reconstruct(scan)
    assert [(finding.kind, finding.is_corrected) for finding in result.findings] == [("misalignment", True)]
    assert bone_error(result) < 1.5 * bone_error(osp.reconstruct(scan_of(STILL)))

    under_the_skin = osp.Ellipse((33, -1), 5, [1]).mask(result.space)
    bone = osp.measure(scan, result, under_the_skin)["bone"]
    assert abs(bone.value) < 3 * bone.error < 150


@pytest.mark.parametrize("options", [{"method": "two-step"}, {"corrections": False}])
def test_it_is_only_reported_where_rays_may_not_move(options):
    with pytest.warns(osp.SpectralWarning) as caught:
        result = osp.reconstruct(scan_of(MOVED), **options)
    assert "false material along all edges" in str(caught[0].message)
    assert not any(finding.is_corrected for finding in result.findings)
    assert result.basis[1].data.min() < -0.15  # the dark line along the skin


@pytest.mark.filterwarnings("ignore::odl_spectral.SpectralWarning")
@pytest.mark.parametrize(("solver", "options"), [(PWLS, {}), (PrimalDual, {"gamma": 50.0, "weights": "likelihood"})])
def test_a_checkpoint_of_rays_that_were_not_moved_resumes(tmp_path, monkeypatch, solver, options):
    scan = scan_of(MOVED)
    options = options | {"iterations": 100}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(registration, "estimate_poses", lambda scan: [None, None])
        interrupt_at(patch, solver, 12)
        osp.reconstruct(scan, output=tmp_path / "result.h5", **options)
    resumed = osp.reconstruct(scan, output=tmp_path / "result.h5", **options)
    assert bone_error(resumed) == pytest.approx(bone_error(osp.reconstruct(scan, **options)), rel=0.2)


def test_the_keys_in_the_finding_leave_nothing_to_find(tmp_path):
    scan = scan_of(MOVED)
    with pytest.warns(osp.SpectralWarning):
        text = osp.reconstruct(scan, "two-step").findings[0].text
    keys = re.search(r"(shift = .*), (turn = .*) and (scale = \S*)", text).groups()
    path = tmp_path / "scan.toml"
    osp.save_scan(scan, path)
    path.write_text(re.sub(r'(data = "scan-2-data.npy")', "\n".join([r"\1", *keys]), path.read_text()))
    assert estimate_poses(array_scan_of(osp.load_scan(path))) == [None, None]


def volume_scan(pose):
    rays = osp.cone_geometry(turn(64), **FAN, bins=56, bin_size=2.8, rows=20)
    channels = [osp.Channel(rays, spectrum) for spectrum in (LOW, HIGH)]
    model = osp.SpectralModel(osp.image_space((40, 40, 12), 2.4), ["water", "bone"], channels)
    balls = [((0, 0, 0), (34, 28, 300), (1, 0))]
    balls += [((17 * np.cos(t), 13 * np.sin(t), 5 * np.cos(2 * t)), (5, 5, 5), (-0.4, 0.4)) for t in turn(5)]

    def readings(own):
        parts = [
            osp.Ellipse(own.apply(np.array(at, float)), radii, values, angle=own.turn) for at, radii, values in balls
        ]
        return osp.simulate(model, osp.Phantom(model.materials, parts), photons=1e5, rays_per_cell=2).data

    return osp.Scan(model, [readings(STILL)[0], readings(pose)[1]], photons=[1e5] * 2)


def test_a_still_volume_has_no_pose():
    assert estimate_poses(array_scan_of(volume_scan(STILL))) == [None, None]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::odl_spectral.SpectralWarning")
def test_a_volume_that_moved_along_all_axes_is_put_right_and_measured():
    scan = volume_scan(Pose((3.0, -2.0), np.radians(2), rise=2.5))
    _, found = estimate_poses(array_scan_of(scan))
    assert [*found.shift, found.rise] == pytest.approx([3.0, -2.0, 2.5], abs=0.1)
    assert np.degrees(found.turn) == pytest.approx(2, abs=0.2)

    result = osp.reconstruct(scan, iterations=100)
    assert [finding.is_corrected for finding in result.findings if finding.kind == "misalignment"] == [True]
    assert result.concentration("bone").data.min() > -150
    ball = osp.Ellipse((17, 0, 5), 3, [1]).mask(result.space)
    assert osp.measure(scan, result, ball)["bone"].value == pytest.approx(0.4 * 1920, rel=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::odl_spectral.SpectralWarning")
def test_an_object_that_moved_calibrates_as_a_still_one_does():
    moved, still = (osp.calibrate(scan_of(pose), made_of=["water", "bone"]) for pose in (Pose((3.0, -2.0)), STILL))
    body = phantom().basis(still.model.space)
    assert (moved.model(body) - still.model(body)).norm() < 0.003 * still.model(body).norm()
