"""The polychromatic data model and its derivative as ODL operators, which are shells around `ForwardModel`."""

import functools
from collections.abc import Sequence

import numpy as np
import odl

from .._choices import BACKENDS
from .._compute.arrays import broadcasts
from .._errors import InputError, context, one_of, size_text
from .._model.acquisition import Acquisition
from .._model.channel import ChannelModel
from .._model.forward import ForwardModel, Tangent
from .._physics.effective_spectrum import effective_spectrum
from .._physics.materials import Material, as_materials
from .._solvers.elements import as_element, assign, inner_weights, leaves, stack_leaves
from .._types import Element, PartsLike
from .channel import Channel, readouts_of
from .ray_sets import acquisition_of
from .spaces import check_image_space, plain_space, sinogram_space


class SpectralModel(odl.Operator):
    """The polychromatic model of a scanner: from one image for each material to one sinogram for each channel.

    By the Beer–Lambert law, ray j of channel s measures the -ln transmission::

        g_sj(b) = -ln Σ_m q_sjm exp(-Σ_k μ_mk (A_s b_k)_j)

    Here b_k is the basis image of material k, as a share of that material's density, and μ_mk is the material's
    attenuation at the energy m. A_s is the channel's projector, and q its effective spectrum, which adds up to 1.
    A `Calibration`, and a `Detector`'s blur, pile-up and lag, then act on g.

    The operator is not linear. `derivative` gives its exact Jacobian, so it works with ODL's nonlinear solvers.

    Parameters
    ----------
    space : odl.DiscretizedSpace
        The space of one basis image, in mm, from `image_space` or `odl.uniform_discr`. A 3-D space with 2-D
        geometries is a stack of independent slices.
    materials : sequence of Material or str
        The basis materials, or their names.
    channels : sequence of Channel
        One for each effective spectrum. They need not share rays.
    backend : {"numba", "astra_cpu", "astra_cuda"}, optional
        The projector for channels that have a geometry. The default is ``"numba"``, which is built in.

    Attributes
    ----------
    space, materials, channels, backend
        As given, with `materials` as `Material` objects.
    domain : odl.ProductSpace
        One `space` for each material.
    range : odl.ProductSpace
        One space of sinograms for each channel, ``[view, bin]`` or ``[view, row, bin]``.

    References
    ----------
    B. Chen, Z. Zhang, D. Xia, E. Y. Sidky and X. Pan, "Non-convex primal-dual algorithm for image reconstruction in
    spectral CT", Comput. Med. Imaging Graph. 87, 101821, 2021.

    Examples
    --------
    Behind 100 mm of water, a beam of 80 kVp is attenuated more than one of 140 kVp:

    >>> import odl_spectral as osp
    >>> space = osp.image_space((20, 20), pixel_size=5.0)
    >>> rays = osp.parallel_geometry([0.0], bins=20, bin_size=5.0)
    >>> channels = [osp.Channel(rays, osp.Spectrum.tube(kvp, filters={"Al": 6.0})) for kvp in (80, 140)]
    >>> model = osp.SpectralModel(space, ["water", "bone"], channels)
    >>> low, high = model([space.one(), space.zero()])
    >>> print(f"{low.data[0, 10]:.1f} {high.data[0, 10]:.1f}")
    2.3 2.0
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
        self.space = space
        self.materials = as_materials(materials)
        if isinstance(channels, Channel) or not channels or not all(isinstance(c, Channel) for c in channels):
            raise InputError("channels must be a list of one or more Channel objects")
        self.channels = tuple(channels)
        self.backend = one_of("backend", backend, BACKENDS)

        acquisition = acquisition_of(space, self.channels, self.backend)
        channel_models = _channel_models(self.channels, self.materials, acquisition)
        self._forward = ForwardModel(acquisition, self.materials, channel_models)

        sinograms = []
        for channel, shape in zip(self.channels, acquisition.shapes, strict=True):
            has_own_projector = isinstance(channel.geometry, odl.Operator)
            sinograms.append(channel.geometry.range if has_own_projector else sinogram_space(shape, space.dtype))
        super().__init__(odl.ProductSpace(space, len(self.materials)), odl.ProductSpace(*sinograms), linear=False)

    def _call(self, x: Element, out: Element) -> None:
        """Write the readings of the basis images `x` to `out`."""
        assign(out, self._forward(stack_leaves(x)))

    def derivative(self, point: PartsLike) -> odl.Operator:
        """Return the exact Jacobian at some basis images.

        With μ̄_sjk the attenuation of material k, averaged over the spectrum that leaves the object along ray j::

            g'(b)[d]_sj = Σ_k μ̄_sjk (A_s d_k)_j

        At zero this is the paper's linear model H.

        Parameters
        ----------
        point : element of ``domain``, or sequence of arrays
            The basis images b.

        Returns
        -------
        odl.Operator
            A linear operator from ``domain`` to ``range``. Its ``adjoint`` is exact in their inner products.
        """
        images = stack_leaves(as_element("point", self.domain, point, "materials"))
        return _Jacobian(self, images)

    @functools.cached_property
    def _plane(self) -> "SpectralModel":
        """The model of one slice of a stack."""
        return SpectralModel(plain_space(self.space, 2), self.materials, self.channels, backend=self.backend)

    def __reduce__(self) -> tuple[object, ...]:
        return functools.partial(SpectralModel, backend=self.backend), (self.space, self.materials, self.channels)

    def __repr__(self) -> str:
        names = [material.name for material in self.materials]
        return f"SpectralModel({size_text(self.space.shape)} images of {names}, {len(self.channels)} channels)"


def _channel_models(
    channels: Sequence[Channel], materials: Sequence[Material], acquisition: Acquisition
) -> list[ChannelModel]:
    """Work out each channel's effective spectrum and readout."""
    spectra = []
    for number, channel in enumerate(channels):
        with context(f"channel {number + 1}"):
            _check_spectrum_fits(channel, number, acquisition)
            effective = effective_spectrum(channel.spectrum, channel.detector, materials, channel.calibration)
        spectra.append(acquisition.set_of_channel(number).arrange(effective))
    readouts = readouts_of(channels, acquisition.set_of)
    return [
        ChannelModel(channel.spectrum, channel.detector, channel.calibration, effective, readout)
        for channel, effective, readout in zip(channels, spectra, readouts, strict=True)
    ]


def _check_spectrum_fits(channel: Channel, number: int, acquisition: Acquisition) -> None:
    """Refuse a spectrum that varies over other cells than the channel's detector has."""
    ray_set = acquisition.set_of_channel(number)
    cells = ray_set.shape[1:]
    if ray_set.bin_axis == 1:  # a spectrum is always [row, bin, energy]
        cells = cells[::-1]
    if acquisition.is_stack:  # its slices share one model
        cells = cells[-1:]
    given = channel.spectrum.photons.shape[:-1]
    if not broadcasts(given, cells):
        raise InputError(
            f"the spectrum is given for {size_text(given)} detector cells, but there are {size_text(cells)}"
        )


class _Jacobian(odl.Operator):
    """The derivative of a `SpectralModel` at the basis images `point`."""

    def __init__(self, model: SpectralModel, point: np.ndarray) -> None:
        self.origin = (model, point)
        self._tangent = forward_of(model).tangent(point)
        super().__init__(model.domain, model.range, linear=True)

    def _call(self, x: Element, out: Element) -> None:
        """Write the change of the readings for the change `x` of the images to `out`."""
        assign(out, self._tangent(stack_leaves(x)))

    @functools.cached_property
    def adjoint(self) -> odl.Operator:
        """The adjoint in the inner products of the domain and the range."""
        return _JacobianAdjoint(self, self._tangent)


class _JacobianAdjoint(odl.Operator):
    """The adjoint W_images⁻¹ Jᵀ W_data of a Jacobian J, where each W holds the weights of an inner product."""

    def __init__(self, jacobian: _Jacobian, tangent: Tangent) -> None:
        self._jacobian = jacobian
        self._tangent = tangent
        self._image_weights = inner_weights(jacobian.domain[0])
        self._data_weights = [inner_weights(space) for space in jacobian.range]
        super().__init__(jacobian.range, jacobian.domain, linear=True)

    def _call(self, y: Element, out: Element) -> None:
        """Write the backprojection of the sinograms `y` to `out`."""
        values = [part * weights for part, weights in zip(leaves(y), self._data_weights, strict=True)]
        assign(out, self._tangent.transpose(values) / self._image_weights)

    @property
    def adjoint(self) -> odl.Operator:
        """The Jacobian itself."""
        return self._jacobian


# What follows are functions, because every method of a `SpectralModel` would be public for good.


def forward_of(model: SpectralModel) -> ForwardModel:
    """Return the model on arrays."""
    return model._forward  # noqa: SLF001


def job_model(model: SpectralModel) -> SpectralModel:
    """Return the model itself, or for a stack that of one slice. All slices share it, and with it the ray table."""
    return model._plane if forward_of(model).acquisition.is_stack else model  # noqa: SLF001


def in_precision(model: SpectralModel, dtype: str) -> SpectralModel:
    """Return the model in another precision, unless a channel's own projector fixes that."""
    if model.space.dtype == dtype or any(isinstance(channel.geometry, odl.Operator) for channel in model.channels):
        return model
    return SpectralModel(plain_space(model.space, dtype=dtype), model.materials, model.channels, backend=model.backend)


def origin_of(operator: odl.Operator) -> tuple[SpectralModel, np.ndarray | None, bool]:
    """Return the model that an operator comes from, the point if it is a derivative, and whether it is an adjoint."""
    if isinstance(operator, SpectralModel):
        return operator, None, False
    is_adjoint = isinstance(operator, _JacobianAdjoint)
    jacobian = operator.adjoint if is_adjoint else operator
    if not isinstance(jacobian, _Jacobian):
        raise InputError(
            f"this needs a SpectralModel, its derivative or that one's adjoint, not {type(operator).__name__}"
        )
    model, point = jacobian.origin
    return model, point, is_adjoint
