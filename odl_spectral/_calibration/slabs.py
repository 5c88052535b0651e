"""Calibrating on slabs of known thickness, which gives each detector cell terms of its own."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike
from scipy import optimize

from .._compute.arrays import rms
from .._errors import InputError, context, finite_array
from .._findings import warn
from .._model.forward import ForwardModel
from .._physics.calibration import CELL_TERMS, Calibration
from .._physics.materials import Material, as_materials, is_contrast_agent
from .._preprocess.readout import undo_effects
from .._scan.scan import ArrayScan
from .pile_up import MOST_LOST, can_fit_pile_up, undo_pile_up
from .slab_cells import SlabCells
from .slopes import with_calibrations
from .terms import covariance_root

_FEWEST_SLABS = 4
_POOR_FIT = 0.02  # of the readings: a typical cell's residual beyond which the slabs are not as stated

_PILE_UP_TOLERANCE = 5e-4
_LEAST_LOST = 0.005  # of the counts; less is taken for none
_BETTER = 0.5  # of the misfit with no pile-up, that the misfit with it must stay below


def fit_on_slabs(scan: ArrayScan, thicknesses: Mapping[Material | str, ArrayLike]) -> list[Calibration]:
    """Calibrate each cell on views through slabs, with each material's thickness in mm in each view."""
    slabs = Slabs(scan, thicknesses)
    data = [readings.data for readings in undo_effects(scan).readings]
    model = scan.model
    if not can_fit_pile_up(model):
        return slabs.fit(data)
    lost = slabs.best_pile_up(model, data)
    if lost:  # the windows' shares of the dead time depend on the thresholds, so both are fitted twice
        model = with_calibrations(scan.model, slabs.fit(undo_pile_up(model, data, lost), may_warn=False))
        lost = slabs.best_pile_up(model, data)
    return [dataclasses.replace(own, pile_up=lost) for own in slabs.fit(undo_pile_up(model, data, lost))]


class Slabs:
    """A scan in which each view is one exposure through flat slabs that lie square to the central ray."""

    def __init__(self, scan: ArrayScan, thicknesses: Mapping[Material | str, ArrayLike]) -> None:
        """Check the slabs against the scan."""
        if not isinstance(thicknesses, Mapping) or not thicknesses:
            raise InputError(
                'slabs must map materials to mm in each view, such as {"acrylic": [0, 20, 40], "Al": [0, 0, 2]}'
            )
        materials = as_materials(list(thicknesses))
        pairs = zip(materials, thicknesses.values(), strict=True)
        columns = [finite_array(f"the thickness of {material.name}", mm) for material, mm in pairs]
        self._channels = []
        for number, (views, *_) in enumerate(scan.model.acquisition.shapes):
            with context(f"channel {number + 1}"):
                if any(column.shape != (views,) or column.min() < 0 for column in columns):
                    raise InputError(f"each material needs {views} thicknesses of zero or more, one for each view")
                if len(np.unique(np.transpose(columns), axis=0)) < _FEWEST_SLABS:
                    raise InputError("the terms of each cell need at least four different slabs")
                self._channels.append(SlabCells(scan, number, materials, np.transpose(columns)))
        _warn_if_no_edge(scan.model, materials)

    def best_pile_up(self, model: ForwardModel, data: Sequence[np.ndarray]) -> float:
        """Return the share of lost counts with which each channel's `data` fit best, or 0 if not clearly better."""

        def misfit(lost: float) -> float:
            """Return the χ² of some cells of each channel."""
            pairs = zip(self._channels, undo_pile_up(model, data, lost), strict=True)
            return sum(cells.misfit(cells.by_cell(own)) for cells, own in pairs)

        best = optimize.minimize_scalar(misfit, bounds=(0, MOST_LOST), options={"xatol": _PILE_UP_TOLERANCE})
        return float(best.x) if best.x > _LEAST_LOST and best.fun < _BETTER * misfit(0.0) else 0.0

    def fit(self, data: Sequence[np.ndarray], may_warn: bool = True) -> list[Calibration]:
        """Return each channel's calibration for its `data`, in -ln transmission."""
        calibrations = []
        covariances = []
        for number, (cells, sinogram) in enumerate(zip(self._channels, data, strict=True), start=1):
            values = cells.by_cell(sinogram)
            fit = cells.fit_all(values)
            residual = np.median(fit.residuals)
            if may_warn and residual > _POOR_FIT * rms(values[cells.good]):
                warn(
                    f"channel {number}: the fit explains the slabs poorly (residual {residual:.2g}); check their "
                    "materials and order"
                )
            deepest = float(np.median(values[cells.good.any(axis=1)], axis=0).max())
            terms = fit.terms.T[: cells.term_count].reshape(-1, *cells.shape)
            calibrations.append(Calibration(energy=cells.energy, cells=tuple(terms), deepest=deepest))
            covariances.append(cells.common_covariance(values, fit))
        return _with_uncertainty(calibrations, covariances)


def _with_uncertainty(calibrations: Sequence[Calibration], covariances: Sequence[np.ndarray]) -> list[Calibration]:
    """Give each channel's calibration the covariance of its terms. The channels' errors are independent."""
    rows = iter(covariance_root(scipy.linalg.block_diag(*covariances)).tolist())
    return [
        dataclasses.replace(own, uncertainty=tuple((name, next(rows)) for name in CELL_TERMS[: len(covariance)]))
        for own, covariance in zip(calibrations, covariances, strict=True)
    ]


def _warn_if_no_edge(model: ForwardModel, slab_materials: Sequence[Material]) -> None:
    """Warn if contrast agents are to be imaged with counting windows, and no slab has a K-edge."""
    agents = [material.name for material in model.materials if is_contrast_agent(material)]
    has_windows = any(channel.detector.window for channel in model.channels)
    if agents and has_windows and not any(map(is_contrast_agent, slab_materials)):
        warn(
            "slabs with no K-edge hardly tell a shifted threshold from a harder spectrum, which can leave "
            f"{' and '.join(agents)} 15 % off; add a foil or a solution with such an edge"
        )
