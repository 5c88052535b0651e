"""Simulated scanners and objects for the accuracy benchmarks and tests. All data are exact chords."""

import itertools

import numpy as np

import odl_spectral as osp

E = osp.Ellipse
IODINE = osp.Material("iodine", density=0.01)
GADOLINIUM = osp.Material("gadolinium", density=0.01)
TUBE = {"Al": 6.0}


def counting(rays, tube, edges, **options):
    return [osp.Channel(rays, tube, osp.Detector("counting", window=w, **options)) for w in itertools.pairwise(edges)]


def above_thresholds(scan):
    """The same photons, counted above each window's lower edge."""
    model = scan.model
    counts = [
        np.round(n * np.exp(-part.data.astype(float)) - 0.01) for n, part in zip(scan.photons, scan.data, strict=True)
    ]
    air, counts = np.cumsum(scan.photons[::-1])[::-1], np.cumsum(counts[::-1], axis=0)[::-1]
    channels = [
        osp.Channel(c.geometry, c.spectrum, osp.Detector("counting", window=(c.detector.window[0], np.inf)))
        for c in model.channels
    ]
    data = [np.log(n / np.maximum(c, 0.5)) for n, c in zip(air, counts, strict=True)]
    return osp.Scan(osp.SpectralModel(model.space, model.materials, channels), data, photons=list(air))


def random_setup(seed, make_tube=osp.Spectrum.tube):
    """The kind of detector, the model, a phantom of flat ellipses, and the photons in air.

    `make_tube` gets each voltage with its filters, and returns the spectrum.
    """
    rng = np.random.default_rng(seed)
    width, top, aluminium = [(8, 50, 0.5), (40, 80, 1.5), (180, 120, 4.0), (330, 130, 6.0)][rng.integers(4)]
    width *= rng.uniform(0.8, 1.15)
    kind = rng.choice(["voltages", "layers", "windows", "thresholds"])
    count = rng.integers(2, {"layers": 3, "voltages": 4}.get(kind, 4 if top == 50 else 5))
    agents = [IODINE, GADOLINIUM][:: 1 if top == 50 or rng.random() < 0.5 else -1][: count - 2]
    pixels, photons = 4 * rng.integers(12, 41), 10 ** rng.uniform(4, 7)
    bins, views = int(pixels * rng.uniform(1, 2.2)), int(pixels * rng.uniform(1, 2.2))
    field, distance = 1.12 * width, width * rng.uniform(2, 6)
    turn = np.arange(views) * 2 * np.pi / views
    if rng.random() < 0.25:
        rays = osp.parallel_geometry(turn / 2, bins=bins, bin_size=field / bins)
    else:
        cells = {"bins": bins, "bin_size": 1.85 * field / bins, "offset": rng.choice([0, 0.25]) * 1.85 * field / bins}
        rays = osp.fan_geometry(
            turn, source_to_axis=distance, source_to_detector=1.8 * distance, curved=rng.random() < 0.5, **cells
        )

    tube = make_tube(top, filters={"Al": aluminium})
    if kind == "voltages":
        voltages = np.linspace(0.6 * top, 1.15 * top, count).round()
        channels = [osp.Channel(rays, make_tube(kvp, filters={"Al": aluminium})) for kvp in voltages]
    elif kind == "layers":
        front = ("CsI", 0.2 * (top / 120) ** 2)
        channels = [
            osp.Channel(rays, tube, osp.Detector(sensor=front)),
            osp.Channel(rays, tube, osp.Detector(front=front)),
        ]
    else:
        edges = {0.17 * top, 0.62 * top if count > 2 else 0.5 * top, top} | {
            {"iodine": 33.2, "gadolinium": 50.3}[a.name] for a in agents
        }
        while len(edges) < count + 1 + (seed % 2):
            edges.add(max(itertools.pairwise(sorted(edges)), key=np.ptp) @ np.array([0.6, 0.4]))
        channels = counting(rays, tube, sorted(edges))
    materials = ["water", "bone", *agents]
    model = osp.SpectralModel(osp.image_space((pixels, pixels), field / pixels), materials, channels)

    radii = width / 2 * np.array([1, rng.uniform(0.65, 1)])
    ellipses = [E((0, 0), radii, np.eye(count)[0])]
    for n, angle in enumerate(np.arange(7) * 2 * np.pi / 7 + rng.uniform(0, 6)):
        values = np.zeros(count)
        if n % count == 0:
            values[0] = rng.choice([rng.uniform(-0.1, 0.08), -0.75], p=[0.75, 0.25])
        elif n % count == 1:
            values[:2] = np.array([-1, 1]) * rng.uniform(0.15, 1)
        else:
            values[n % count] = rng.uniform(0.2, 1.5)
        centre = radii * rng.uniform(0.55, 0.68) * [np.cos(angle), np.sin(angle)]
        ellipses.append(E(centre, radii[1] * rng.uniform(0.09, 0.22, 2), values, angle=rng.uniform(0, 3)))
    return kind, model, osp.Phantom(materials, ellipses), photons


def described(kind, model, phantom, photons):
    image, rays = (" x ".join(map(str, space.shape)) for space in (model.space, model.range[0]))
    return (
        f"{len(model.channels)} {kind}, {len(model.materials)} materials, {2 * phantom.ellipses[0].radii[0]:.0f} mm, "
        f"{photons:.0e} photons, {image} from {rays}"
    )


def random_case(seed):
    """A description, a scan with thin rays, and its phantom."""
    kind, model, phantom, photons = setup = random_setup(seed)
    scan = osp.simulate(model, phantom, photons=photons, seed=seed)
    return described(*setup), above_thresholds(scan) if kind == "thresholds" else scan, phantom


def block_errors(result, phantom):
    """Each material's RMS error over blocks of 4 x 4 pixels."""
    error = (result.basis - phantom.basis(result.space)).asarray()
    blocks = error.reshape(len(error), error.shape[1] // 4, 4, error.shape[2] // 4, 4, -1).mean(axis=(2, 4))
    return np.sqrt(np.mean(blocks**2, axis=(1, 2, 3)))


def abdomen(iodine, rods=False):
    """310 x 220 mm, with a spine, ribs, organs and two vessels. Returns the phantom and its flat tissues.

    Without `iodine` the vessels hold calcium. Values are water, bone, iodine, fat and titanium.
    """
    dilute, dense = ((0, 0, 0.2), (0, 0, 1)) if iodine else ((-0.03, 0.05), (-0.13, 0.25))
    tissues = [
        ((-72, 18), (46, 38), (0.055,)),
        ((88, 8), (24, 34), (0.04,)),
        ((-58, -50), (18, 15), (0.03,)),
        ((58, -50), (18, 15), (-1, 0, 0, 1)),
        ((14, -18), (13, 13), dense),
        ((20, 52), (17, 15), dilute),
    ]
    bones = [((0, -62), (21, 19), (-0.75, 0.75)), ((0, -62), (17, 15), (0.5, -0.5))]
    bones += [
        ((138 * np.cos(t), 95 * np.sin(t)), (6, 6), (-0.8, 0.8))
        for t in np.radians([15, 45, 135, 165, 195, 225, 315, 345])
    ]
    metal = [((x, -88), (11, 11), (-1, 0, 0, 0, 1)) for x in (-32, 32)] if rods else []
    parts = [((0, 0), (155, 110), (1,)), *tissues, *bones, *metal]
    ellipses = [E(centre, radii, np.pad(values, (0, 5 - len(values)))) for centre, radii, values in parts]
    phantom = osp.Phantom(["water", "bone", IODINE, "adipose", "titanium"], ellipses)
    return phantom, [*ellipses[1:7], E((-20, 72), 16, [0]), E((45, 10), 12, [0])]


def abdomen_scan(kind, photons, rods=False, seed=0):
    """`kind` is "windows", or a list of tube voltages. Returns the scan, the phantom and its flat tissues."""
    turn = np.radians(np.arange(360))
    rays = osp.fan_geometry(turn, source_to_axis=600, source_to_detector=1100, bins=384, bin_size=1.75)
    if kind == "windows":
        channels = counting(rays, osp.Spectrum.tube(120, filters=TUBE), (20, 33, 50, 70, 120))
    else:
        channels = [osp.Channel(rays, osp.Spectrum.tube(kvp, filters=TUBE)) for kvp in kind]
    materials = ["water", "bone", IODINE][: len(channels)]
    model = osp.SpectralModel(osp.image_space((192, 192), 1.8), materials, channels)
    phantom, tissues = abdomen(len(materials) > 2, rods)
    return osp.simulate(model, phantom, photons=photons, seed=seed), phantom, tissues


def true_hu(phantom, space, energy):
    mu = np.array([material.attenuation(energy) for material in phantom.materials])
    return 1000 * (np.tensordot(mu, phantom.basis(space).asarray(), 1) / osp.Material("water").attenuation(energy) - 1)


def abdomen_errors(result, phantom, tissues):
    """The worst tissue mean at 70 and at 50 keV and the RMS in flat tissue, in HU; the worst iodine, in mg/ml."""
    masks = [tissue.mask(result.space, margin=4) for tissue in tissues]
    at_70, at_50 = (result.monochromatic(keV, "HU").data - true_hu(phantom, result.space, keV) for keV in (70, 50))
    iodine = np.zeros(result.space.shape)
    if len(result.materials) > 2:
        iodine = result.concentration("iodine").data - 10 * phantom.basis(result.space)[2].data
    worst = [max(abs(error[mask].mean()) for mask in masks) for error in (at_70, at_50, iodine)]
    return worst[0], worst[1], np.sqrt(np.mean(at_70[np.any(masks, axis=0)] ** 2)), worst[2]
