"""Two options that are given together both act, or are refused."""

import functools
import itertools

import numpy as np
import pytest
from helpers import DISC, huber_penalties, small_model, small_scan, true_gamma

import odl_spectral as osp

pytestmark = pytest.mark.filterwarnings("ignore::odl_spectral.SpectralWarning")

SCAN = small_scan(1e4, pixels=16, views=24)
SCAN.data[0].data[5, 12] = -1  # a zinger, for the corrections to act on
CHOICES = [
    *(("method", name) for name in ("ncpd", "cpd", "two-step")),
    ("gamma", 0.7 * true_gamma(SCAN.model, DISC.basis(SCAN.model.space))),
    ("constraints", [osp.Constraint(energy=60, gamma=5.0)]),
    ("penalties", huber_penalties(SCAN.model, 0.01)),
    ("denoiser", lambda images: 0.9 * images),
    ("smoothing", 2),
    ("support", osp.Ellipse((0, 0), 46, [1]).mask(SCAN.model.space)),
    ("support", None),
    *(("weights", name) for name in ("uniform", "statistical", "likelihood")),
    ("corrections", False),
    ("cutoff", 0.5),
    ("bin", 2),
    ("iterations", 7),
    ("tolerance", 0.3),
    ("memory", 2e9),
]
PAIRS = [(a, b) for a, b in itertools.combinations(range(len(CHOICES)), 2) if CHOICES[a][0] != CHOICES[b][0]]


@functools.cache
def outcome(*chosen):
    options = dict(CHOICES[n] for n in chosen)
    brief = {} if options.get("method") == "two-step" else {"iterations": 45, "tolerance": 0}
    try:
        result = osp.reconstruct(SCAN, **brief | options)
    except osp.InputError as error:
        return str(error)
    # A tolerance that the cap comes before still acts, by a finding.
    return np.append(result.basis.asarray(), [1 for finding in result.findings if finding.kind == "not converged"])


def says_what_holds_anyway(name, value, options):
    is_papers = options.get("method") in ("ncpd", "cpd")
    has_prior = is_papers or {"gamma", "constraints", "penalties", "denoiser"} & set(options)
    if name == "corrections":
        return has_prior or options.get("weights", "likelihood") != "likelihood"
    if name == "weights":
        return value == ("uniform" if has_prior else "likelihood")
    return name == "memory" or (name == "support" and value is None and is_papers)


@pytest.mark.parametrize(("a", "b"), PAIRS, ids=lambda n: f"{CHOICES[n][0]} {n}")
@pytest.mark.slow
def test_a_pair(a, b):
    both, options = outcome(a, b), dict([CHOICES[a], CHOICES[b]])
    if isinstance(both, str):
        is_refused_alone = any(isinstance(outcome(n), str) and outcome(n) == both for n in (a, b))
        assert is_refused_alone or all(name in both or str(value) in both for name, value in options.items()), both
        return
    assert np.isfinite(both).all() and both[:-1].any()
    for own, other in ((a, b), (b, a)):
        is_idle = not isinstance(outcome(other), str) and np.array_equal(both, outcome(other))
        assert not is_idle or says_what_holds_anyway(*CHOICES[own], options), f"{CHOICES[own][0]} does nothing"


@pytest.mark.parametrize("slices", [None, 2])
def test_a_bound_smooths_a_binned_scan_as_it_does_the_whole(slices):
    model = small_model(48, 72, slices=slices)
    plane = small_model(48, 72)
    scan, gamma = osp.simulate(model, DISC, photons=1e4), true_gamma(plane, DISC.basis(plane.space))
    result = osp.reconstruct(scan, gamma=gamma, bin=2)
    result, coarse = result.slice(0) if slices else result, small_model(24, 72)
    assert osp.total_variation(result.monochromatic(100)) == pytest.approx(
        true_gamma(coarse, DISC.basis(coarse.space)), rel=0.1
    )
