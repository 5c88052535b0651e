"""Where each public name comes from."""

from ._diagnostics.fit import Fit
from ._errors import DivergenceError, InputError, SpectralWarning
from ._findings import Finding
from ._help import shorten_signatures
from ._io.exports.pictures import save_contact_sheet, save_pictures
from ._io.exports.tiff import save_tiff
from ._io.formats.tables.attenuation import load_material
from ._io.formats.tables.spectra import load_spectrum
from ._io.scan_file.reader import load_scan
from ._io.scan_file.writer import save_scan
from ._io.stored.calibration_file import load_calibration, save_calibration
from ._io.stored.result_file import load_result, save_result
from ._odl.calibrate import calibrate
from ._odl.channel import Channel
from ._odl.functionals import LeastSquares, NonNegativity, TVBall
from ._odl.geometry import cone_geometry, fan_geometry, parallel_geometry
from ._odl.images import Gradient, Monochromatic, total_variation
from ._odl.model import SpectralModel
from ._odl.negative_log_likelihood import NegativeLogLikelihood
from ._odl.offset import estimate_offset
from ._odl.preconditioned import SolverReport, preconditioned
from ._odl.projectors import NumbaBackend
from ._odl.scan import Scan
from ._odl.spaces import image_space
from ._odl.tv_problem import tv_problem
from ._physics.calibration import Calibration
from ._physics.detectors import Detector, ResponseMatrix
from ._physics.materials import Material
from ._physics.spectra import Spectrum
from ._pipeline.reconstruct import reconstruct, sweep
from ._results.derived import RegionStatistics, region_statistics
from ._results.measure import Measurement, measure
from ._results.record import Provenance
from ._results.result import Result
from ._simulation.paper_phantoms import paper_phantom
from ._simulation.paper_scanners import paper_model
from ._simulation.phantoms import Ellipse, Phantom
from ._simulation.simulate import simulate
from ._solvers.constraints import Constraint
from ._solvers.history import History
from ._solvers.ncpd.ncpd import ncpd
from ._tomo.patterns import scan_angles
from ._torch.module import torch_module

__all__ = [
    "Calibration",
    "Channel",
    "Constraint",
    "Detector",
    "DivergenceError",
    "Ellipse",
    "Finding",
    "Fit",
    "Gradient",
    "History",
    "InputError",
    "LeastSquares",
    "Material",
    "Measurement",
    "Monochromatic",
    "NegativeLogLikelihood",
    "NonNegativity",
    "NumbaBackend",
    "Phantom",
    "Provenance",
    "RegionStatistics",
    "ResponseMatrix",
    "Result",
    "Scan",
    "SolverReport",
    "SpectralModel",
    "SpectralWarning",
    "Spectrum",
    "TVBall",
    "calibrate",
    "cone_geometry",
    "estimate_offset",
    "fan_geometry",
    "image_space",
    "load_calibration",
    "load_material",
    "load_result",
    "load_scan",
    "load_spectrum",
    "measure",
    "ncpd",
    "paper_model",
    "paper_phantom",
    "parallel_geometry",
    "preconditioned",
    "reconstruct",
    "region_statistics",
    "save_calibration",
    "save_contact_sheet",
    "save_pictures",
    "save_result",
    "save_scan",
    "save_tiff",
    "scan_angles",
    "simulate",
    "sweep",
    "torch_module",
    "total_variation",
    "tv_problem",
]

for _name in __all__:
    shorten_signatures(globals()[_name])
