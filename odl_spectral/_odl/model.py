"""The polychromatic data model, and its derivative."""

import functools
from collections.abc import Sequence

import numpy as np
import odl

from .._choices import BACKENDS
from .._errors import InputError, context, one_of, size_text
from .._model.acquisition import Acquisition
from .._model.forward import ForwardModel, Tangent
from .._physics.materials import Material, checked_materials
from .._physics.transmission import effective_spectrum
from .._solvers.elements import assign, checked_element, inner_weights, leaves, stacked
from .._types import Element, PartsLike
from .channel import Channel, readouts_of
from .ray_sets import acquisition_of
from .spaces import check_image_space, plain_space, sinogram_space


class SpectralModel(odl.Operator):
    """Maps one image per material to one sinogram of -ln transmission per channel.

    Ray j of channel s measures g_sj(b) = -ln Σ_m q_sjm exp(-Σ_k μ_mk (A_s b_k)_j), and then whatever a
    `Calibration` and the `Detector`'s blur, pile-up and lag make of that.

    Parameters
    ----------
    space
        The space of one basis image, in mm, from `image_space` or `odl.uniform_discr`. A 3-D space with
        2-D geometries is a stack of independent slices.
    materials
        Names or `Material` objects.
    channels
        One `Channel` for each effective spectrum.
    backend
        The projector for channels that have a geometry: ``"numba"``, ``"astra_cpu"`` or ``"astra_cuda"``.
    """

    def __init__(
        self,
        space: odl.DiscretizedSpace,
        materials: Sequence[Material | str],
        channels: Sequence[Channel],
        *,
        backend: str = "numba",
    ) -> None:
        check_image_space(space)
        self.materials = checked_materials(materials)
        if isinstance(channels, Channel) or not channels or not all(isinstance(c, Channel) for c in channels):
            raise InputError("channels must be a list of one or more Channel objects")
        self.space, self.channels = space, tuple(channels)
        self.backend = one_of("backend", backend, BACKENDS)
        acquisition, spectra, sinograms = acquisition_of(space, self.channels, self.backend), [], []
        for n, (channel, shape) in enumerate(zip(self.channels, acquisition.shapes, strict=True)):
            with context(f"channel {n + 1}"):
                _check_spectrum_fits(
                    channel.spectrum.photons.shape[:-1],
                    shape[:0:-1] if acquisition.bin_axes[n] == 1 else shape[1:],
                    acquisition,
                )
                spectrum = effective_spectrum(channel.spectrum, channel.detector, self.materials, channel.calibration)
            spectra.append(acquisition.sets[acquisition.set_of[n]].arranged(spectrum))
            is_own = isinstance(channel.geometry, odl.Operator)
            sinograms.append(channel.geometry.range if is_own else sinogram_space(shape, space.dtype))
        calibrations, readouts = [c.calibration for c in self.channels], readouts_of(self.channels, acquisition.set_of)
        self._forward = ForwardModel(acquisition, self.materials, spectra, calibrations, readouts)
        super().__init__(odl.ProductSpace(space, len(self.materials)), odl.ProductSpace(*sinograms), linear=False)

    def _call(self, x: Element, out: Element) -> None:
        assign(out, self._forward(stacked(x)))

    def derivative(self, point: PartsLike) -> odl.Operator:
        """The exact Jacobian at `point`, with its `adjoint`. At zero this is the paper's H."""
        images = stacked(checked_element("point", self.domain, point, "materials"))
        return _Jacobian(self, images)

    @functools.cached_property
    def _plane(self) -> "SpectralModel":
        return SpectralModel(plain_space(self.space, 2), self.materials, self.channels, backend=self.backend)

    def __reduce__(self) -> tuple[object, ...]:
        return functools.partial(SpectralModel, backend=self.backend), (self.space, self.materials, self.channels)

    def __repr__(self) -> str:
        names = [material.name for material in self.materials]
        return f"SpectralModel({size_text(self.space.shape)} images of {names}, {len(self.channels)} channels)"


def forward_of(model: SpectralModel) -> ForwardModel:
    """The model on arrays. This is a function because every attribute of a `SpectralModel` is public for good."""
    return model._forward  # noqa: SLF001


def job_model(model: SpectralModel) -> SpectralModel:
    """The model itself, or for a stack that of one slice. All slices share it, and with it the ray table."""
    return model._plane if forward_of(model).acquisition.is_stack else model  # noqa: SLF001


def in_precision(model: SpectralModel, dtype: str) -> SpectralModel:
    """The model in another precision, unless a channel's own projector fixes it."""
    if model.space.dtype == dtype or any(isinstance(channel.geometry, odl.Operator) for channel in model.channels):
        return model
    return SpectralModel(plain_space(model.space, dtype=dtype), model.materials, model.channels, backend=model.backend)


def origin_of(operator: odl.Operator) -> tuple[SpectralModel, np.ndarray | None, bool]:
    """The model that an operator comes from, the point if it is a derivative, and whether it is an adjoint."""
    if isinstance(operator, SpectralModel):
        return operator, None, False
    is_adjoint = isinstance(operator, _JacobianAdjoint)
    if not isinstance(jacobian := operator.adjoint if is_adjoint else operator, _Jacobian):
        raise InputError(
            f"this needs a SpectralModel, its derivative or that one's adjoint, not {type(operator).__name__}"
        )
    return *jacobian.origin, is_adjoint


class _Jacobian(odl.Operator):
    def __init__(self, model: SpectralModel, point: np.ndarray) -> None:
        self.origin, self._tangent = (model, point), forward_of(model).tangent(point)
        super().__init__(model.domain, model.range, linear=True)

    def _call(self, x: Element, out: Element) -> None:
        assign(out, self._tangent(stacked(x)))

    @functools.cached_property
    def adjoint(self) -> odl.Operator:
        return _JacobianAdjoint(self, self._tangent)


class _JacobianAdjoint(odl.Operator):
    def __init__(self, jacobian: _Jacobian, tangent: Tangent) -> None:
        self._jacobian, self._tangent = jacobian, tangent
        self._image_weights = inner_weights(jacobian.domain[0])
        self._data_weights = [inner_weights(space) for space in jacobian.range]
        super().__init__(jacobian.range, jacobian.domain, linear=True)

    def _call(self, y: Element, out: Element) -> None:
        values = [part * weights for part, weights in zip(leaves(y), self._data_weights, strict=True)]
        assign(out, self._tangent.transpose(values) / self._image_weights)

    @property
    def adjoint(self) -> odl.Operator:
        return self._jacobian


def _check_spectrum_fits(given: tuple[int, ...], detector: tuple[int, ...], acquisition: Acquisition) -> None:
    detector = detector[-1:] if acquisition.is_stack else detector
    pairs = zip(given[::-1], detector[::-1], strict=False)
    if len(given) > len(detector) or any(a not in (1, b) for a, b in pairs):
        raise InputError(
            f"the spectrum is given for {size_text(given)} detector cells, but there are {size_text(detector)}"
        )
