"""The polychromatic data model, and its derivative."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import odl

from .._errors import InputError, context, one_of, size_text, suggestion
from .._model.acquisition import Acquisition, combine
from .._physics.materials import Material, as_material
from .._physics.transmission import Transmission, effective_spectrum
from .._tomo.projectors import BACKENDS, check_image_space
from .._tomo.spaces import assign, checked_element, inner_weights, leaves, plain_space, stacked
from .channel import Channel


class SpectralModel(odl.Operator):
    """Maps one image per material to one sinogram of -ln transmission per channel.

    Ray j of channel s measures g_sj(b) = -ln Σ_m q_sjm exp(-Σ_k μ_mk (A_s b_k)_j).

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
        self._acquisition = Acquisition(space, self.channels, backend)
        self._spectra, self._transmissions = [], []
        self._norms: dict[Any, float] = {}  # estimates that all slices and all values of γ share
        for n, (channel, data) in enumerate(zip(self.channels, self._acquisition.spaces, strict=True)):
            with context(f"channel {n + 1}"):
                _check_spectrum_fits(channel.spectrum.photons.shape[:-1], data.shape[1:], self._acquisition)
                spectrum = effective_spectrum(channel.spectrum, channel.detector, self.materials)
                self._spectra.append(spectrum)
                self._transmissions.append(Transmission(spectrum, self.materials, channel.calibration, data.shape[1:]))
        domain = odl.ProductSpace(space, len(self.materials))
        super().__init__(domain, odl.ProductSpace(*self._acquisition.spaces), linear=False)

    def _call(self, x: Any, out: Any) -> None:
        paths = self._acquisition.remembered_paths(stacked(x))
        assign(out, (model(p) for model, p in zip(self._transmissions, paths, strict=True)))

    def derivative(self, point: Any) -> odl.Operator:
        """The exact Jacobian at `point`, with its `adjoint`. At zero this is the paper's H."""
        images = stacked(checked_element("point", self.domain, point, "materials"))
        if not images.any():
            return Jacobian(self, self._slopes_at_zero)
        pairs = zip(self._transmissions, self._acquisition.remembered_paths(images), strict=True)
        return Jacobian(self, [model.linearise(paths)[1] for model, paths in pairs])

    @functools.cached_property
    def _slopes_at_zero(self) -> list[np.ndarray]:
        """The paper's μ_sjk for each channel, with axes that broadcast against ``[material, *rays]``."""
        slopes = []
        for model, data in zip(self._transmissions, self.range, strict=True):
            mu = model.mean_attenuation.astype(self.space.dtype)
            slopes.append(np.expand_dims(mu, tuple(range(1, data.ndim + 2 - mu.ndim))))
        return slopes

    @functools.cached_property
    def _plane(self) -> "SpectralModel":
        """The model of one slice of a stack. All slices share it, and with it the ray table."""
        return SpectralModel(plain_space(self.space, 2), self.materials, self.channels, backend=self.backend)

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(SpectralModel, backend=self.backend), (self.space, self.materials, self.channels)

    def __repr__(self) -> str:
        names = [material.name for material in self.materials]
        return f"SpectralModel({size_text(self.space.shape)} images of {names}, {len(self.channels)} channels)"


class Jacobian(odl.Operator):
    """b ↦ Σ_k slopes_sk · A_s b_k for each channel s."""

    def __init__(self, model: SpectralModel, slopes: list[np.ndarray]) -> None:
        self._model, self._slopes = model, slopes
        super().__init__(model.domain, model.range, linear=True)

    def _call(self, x: Any, out: Any) -> None:
        paths = self._model._acquisition.remembered_paths(stacked(x))
        assign(out, map(combine, self._slopes, paths))

    @functools.cached_property
    def adjoint(self) -> odl.Operator:
        return _JacobianAdjoint(self)


class _JacobianAdjoint(odl.Operator):
    def __init__(self, jacobian: Jacobian) -> None:
        self._jacobian = jacobian
        self._image_weights = inner_weights(jacobian.domain[0])
        self._data_weights = [inner_weights(space) for space in jacobian.range]
        super().__init__(jacobian.range, jacobian.domain, linear=True)

    def _call(self, y: Any, out: Any) -> None:
        values = [part * weights for part, weights in zip(leaves(y), self._data_weights, strict=True)]
        images = self._jacobian._model._acquisition.backproject(self._jacobian._slopes, values)
        assign(out, images / self._image_weights)

    @property
    def adjoint(self) -> odl.Operator:
        return self._jacobian


def checked_materials(materials: Sequence[Material | str]) -> tuple[Material, ...]:
    if not isinstance(materials, list | tuple) or not materials:
        raise InputError(f"materials must be a list such as ['water', 'bone'], not {materials!r}")
    checked = tuple(as_material(material) for material in materials)
    names = [material.name for material in checked]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"materials names '{name}' twice")
    return checked


def material_index(materials: Sequence[Material], name: str) -> int:
    names = [material.name for material in materials]
    if name not in names:
        raise InputError(f"{name!r} is not one of the basis materials; {suggestion(name, names)}")
    return names.index(name)


def _check_spectrum_fits(given: tuple[int, ...], detector: tuple[int, ...], acquisition: Acquisition) -> None:
    detector = detector[-1:] if acquisition.is_stack else detector
    pairs = zip(given[::-1], detector[::-1], strict=False)
    if len(given) > len(detector) or any(a not in (1, b) for a, b in pairs):
        raise InputError(
            f"the spectrum is given for {size_text(given)} detector cells, but there are {size_text(detector)}"
        )
