"""The monochromatic image, and the paper's gradient and total variation of an image."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import odl

from .._compute.arrays import mix
from .._compute.differences import gradient, gradient_transpose, magnitude
from .._physics.materials import PAPER_ENERGY, attenuations
from .._solvers.elements import as_array, assign, inner_weights, stack_leaves
from .._types import Element, ImageLike, ImageSpace, Space
from .model import SpectralModel

ArrayMap: TypeAlias = Callable[[np.ndarray], np.ndarray]


def total_variation(image: ImageLike) -> float:
    """Compute the isotropic total variation of an image, which is what the paper's γ bounds.

    With the forward differences ∇ of `Gradient`, it is a plain sum over the pixels i::

        TV(f) = Σ_i |(∇f)_i|

    The pixel size does not enter, so the same object has a larger total variation on finer pixels.

    Parameters
    ----------
    image : array_like or ODL element
        One image ``[x, y]`` or ``[x, y, z]``. For γ, it is the monochromatic image in 1/cm.

    Returns
    -------
    float
        The total variation, in the unit of the image.

    See Also
    --------
    Monochromatic : Makes the image whose total variation γ bounds.
    TVBall : The bound as a functional.

    Examples
    --------
    An edge of height 2 along three pixels:

    >>> import odl_spectral as osp
    >>> osp.total_variation([[0, 0, 0], [2, 2, 2]])
    6.0
    """
    array = as_array(image)
    if array.dtype.kind != "f":
        array = array.astype(float)
    return float(magnitude(gradient(array)).sum(dtype=float))


class _ImageMap(odl.Operator):
    """A linear operator on images, given as a function on arrays and that function's transpose.

    Its `domain` and its `range` are each either `image_space` or a power of it, whose elements the functions see as
    arrays ``[part, *image]``. Code that works on arrays may call `_array_map` and so avoid ODL's overhead.
    """

    def __init__(
        self, image_space: ImageSpace, *, domain: Space, range: Space, array_map: ArrayMap, transpose: ArrayMap
    ) -> None:
        self._image_space = image_space
        self._array_map = array_map
        self._transpose = transpose
        super().__init__(domain, range, linear=True)

    def _call(self, x: Element, out: Element) -> None:
        """Write the function's result into `out`."""
        array = stack_leaves(x) if isinstance(self.domain, odl.ProductSpace) else x.data
        result = self._array_map(array)
        assign(out, result if isinstance(self.range, odl.ProductSpace) else [result])

    @functools.cached_property
    def adjoint(self) -> odl.Operator:
        """The exact adjoint, in the inner product of the space of images."""
        weights = inner_weights(self._image_space)

        def apply_weighted_transpose(array: np.ndarray) -> np.ndarray:
            """Apply the adjoint for pixels that weigh differently."""
            return self._transpose(array * weights) / weights

        adjoint = _ImageMap(
            self._image_space,
            domain=self.range,
            range=self.domain,
            array_map=self._transpose if np.isscalar(weights) else apply_weighted_transpose,  # equal weights cancel
            transpose=self._array_map,
        )
        adjoint.adjoint = self
        return adjoint


class Monochromatic(_ImageMap):
    """The linear operator from basis images to the virtual monochromatic image at one energy.

    This is the paper's V. With μ_k the attenuation coefficient of material k at that energy, it gives the attenuation
    in 1/cm::

        V b = Σ_k μ_k b_k

    It maps ``model.domain`` to ``model.space``, and has an exact `adjoint`.

    Parameters
    ----------
    model : SpectralModel
        The model, which gives the materials and the space of images.
    energy : float, optional
        The photon energy in keV. Default: 100, as in the paper.

    See Also
    --------
    Result.monochromatic : The same image of a result.
    tv_problem : The paper's problem, which constrains this image.

    Examples
    --------
    Pure water attenuates by 0.206 per cm at 60 keV:

    >>> import odl_spectral as osp
    >>> model = osp.paper_model("small", coarsen=8)
    >>> water = model.domain.element([model.space.one(), model.space.zero()])
    >>> image = osp.Monochromatic(model, 60.0)(water)
    >>> round(float(image.data[8, 8]), 3)
    0.206
    """

    def __init__(self, model: SpectralModel, energy: float = PAPER_ENERGY) -> None:
        mu = attenuations(model.materials, energy)
        super().__init__(
            model.space,
            domain=odl.ProductSpace(model.space, mu.size),
            range=model.space,
            array_map=functools.partial(mix, mu),
            transpose=functools.partial(np.multiply.outer, mu.astype(model.space.dtype)),
        )


class Gradient(_ImageMap):
    """The linear operator from an image to its forward differences along each axis.

    This is the paper's ∇. Along an axis of n pixels it is::

        (∇f)_i = f_(i+1) − f_i   for i < n − 1,   and 0 for the last pixel

    ODL's own `Gradient` differs on two counts: it divides by the pixel size, and it pads the image with zeros. The
    range has one image for each axis, and the operator has an exact `adjoint`.

    Parameters
    ----------
    space : odl.DiscretizedSpace
        The space of one image, such as ``model.space``.

    See Also
    --------
    total_variation : The sum of the lengths of this gradient.
    TVBall : A bound on that sum.

    Examples
    --------
    >>> import odl_spectral as osp
    >>> gradient = osp.Gradient(osp.image_space((2, 3), 0.5))
    >>> along_x, along_y = gradient([[0, 1, 3], [4, 4, 4]])
    >>> along_x.data.tolist()
    [[4.0, 3.0, 1.0], [0.0, 0.0, 0.0]]
    >>> along_y.data.tolist()
    [[1.0, 2.0, 0.0], [0.0, 0.0, 0.0]]
    """

    def __init__(self, space: odl.DiscretizedSpace) -> None:
        fields = odl.ProductSpace(space, space.ndim)
        super().__init__(space, domain=space, range=fields, array_map=gradient, transpose=gradient_transpose)
