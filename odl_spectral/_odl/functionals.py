"""The three terms of the paper's problem as ODL functionals, each with its convex conjugate."""

from collections.abc import Iterator

import numpy as np
import odl

from .._compute.differences import magnitude
from .._compute.projections import l1_threshold, weighted_l1_threshold
from .._errors import InputError, non_negative
from .._solvers.elements import assign, inner_weights, leaves, stack_leaves
from .._types import Element, PartsLike, Space
from .array_functional import ArrayFunctional, ArrayOperator, Arrays, Steps

_ROUNDING = 100  # units in the last place by which a point may miss the ball and still count as inside


class LeastSquares(ArrayFunctional):
    """Half the weighted squared distance to given data.

    For the data d and the weights w, in the norm of the data's space, the functional, its convex conjugate and their
    proximal operators are::

        F(u)  = ½ ‖√w (u − d)‖²            prox_σF(u)  = (u + σ w d) / (1 + σ w)
        F*(p) = ½ ‖p / √w‖² + ⟨p, d⟩       prox_σF*(p) = (p − σ d) w / (w + σ)

    F* is infinite unless p is 0 wherever w is. Unlike ODL's `L2NormSquared`, F has the factor ½.

    Parameters
    ----------
    data : ODL element
        The finite values to fit, such as an element of ``model.range``. Its space is the functional's domain.
    weights : element-like, optional
        A weight of at least 0 for each entry, as anything that ``data.space`` makes an element of. A weight of 0
        leaves a ray out. Default: 1 everywhere.

    Attributes
    ----------
    data : ODL element
        The data, which are not copied.
    weights : ODL element or None
        The weights, if any were given.

    Raises
    ------
    InputError
        If the data are not an element or not finite, or if a weight is negative or not finite.

    See Also
    --------
    NegativeLogLikelihood : The data term that knows a scan's noise.
    tv_problem : The paper's problem, in which this is the data term.

    Examples
    --------
    >>> import odl_spectral as osp
    >>> space = osp.image_space((2, 2), 1.0)
    >>> misfit = osp.LeastSquares(space.element([[1, 2], [3, 4]]), weights=[[1, 1], [1, 0]])
    >>> float(misfit(space.zero()))
    7.0

    The proximal operator moves each entry that has a weight towards the data:

    >>> misfit.proximal(1.0)(space.zero()).data.tolist()
    [[0.5, 1.0], [1.5, 0.0]]
    """

    def __init__(self, data: Element, *, weights: PartsLike | None = None) -> None:
        if not hasattr(data, "space"):
            raise InputError("data must be an ODL element; make one with model.range.element(...)")
        self.data = data
        self.weights = None if weights is None else data.space.element(weights)
        if not all(np.isfinite(part).all() for part in leaves(data)):
            raise InputError("data hold values that are not finite; set them to 0 and give them a weight of 0")
        if weights is not None and not all((np.isfinite(part) & (part >= 0)).all() for part in leaves(self.weights)):
            raise InputError("weights must be finite and not negative")
        super().__init__(data.space)

    @property
    def gradient(self) -> odl.Operator:
        """The gradient u ↦ w (u − d), as an operator."""
        return ArrayOperator(self.domain, self._gradient)

    def _with_data(self, x: Element) -> Iterator[tuple[np.ndarray, np.ndarray, float | np.ndarray]]:
        """Yield each array of `x` with its data d and its weights w."""
        data = list(leaves(self.data))
        weights = [1.0] * len(data) if self.weights is None else list(leaves(self.weights))
        return zip(leaves(x), data, weights, strict=True)

    def _call(self, x: Element) -> float:
        """Return ½ ⟨w (x − d), x − d⟩."""
        return float(self.gradient(x).inner(x - self.data)) / 2

    def _gradient(self, x: Element) -> Arrays:
        """Yield the arrays of w (x − d)."""
        for u, d, w in self._with_data(x):
            yield w * (u - d)

    def _proximal(self, x: Element, steps: Steps) -> Arrays:
        """Yield the arrays of (x + σ w d) / (1 + σ w)."""
        for (u, d, w), sigma in zip(self._with_data(x), steps, strict=True):
            yield (u + sigma * w * d) / (1 + sigma * w)

    def _conjugate_value(self, y: Element) -> float:
        """Return ⟨y, d + y / 2w⟩, or infinity if y is not 0 wherever w is."""
        if any(np.any((w == 0) & (p != 0)) for p, _, w in self._with_data(y)):
            return np.inf
        factor = self.domain.element()
        assign(factor, [d + p / (2 * np.where(w > 0, w, 1)) for p, d, w in self._with_data(y)])
        return float(y.inner(factor))

    def _conjugate_proximal(self, y: Element, steps: Steps) -> Arrays:
        """Yield the arrays of (y − σ d) w / (w + σ)."""
        for (p, d, w), sigma in zip(self._with_data(y), steps, strict=True):
            yield (p - sigma * d) * (w / (w + sigma))


class TVBall(ArrayFunctional):
    """The indicator of the vector fields whose lengths add up to at most a radius.

    Composed with `Gradient`, it bounds the total variation of an image. With v_i the vector at pixel i, the functional
    and its convex conjugate are::

        F(v)  = 0 if Σ_i |v_i| ≤ radius, and ∞ otherwise
        F*(q) = c · radius · max_i |q_i|

    The sum is plain, whatever the space's weighting. c is the weight of a cell in the inner product, which is 1 for an
    `image_space`. The proximal operator is the projection onto the ball, which shortens all vectors by the same amount.
    Its step may vary from pixel to pixel, but not between the components of a vector.

    Parameters
    ----------
    space : odl.ProductSpace
        A space of vector fields, such as ``Gradient(images).range``. Its cells must all weigh the same.
    radius : float
        The bound on the sum, at least 0, in the unit of the vectors.

    Attributes
    ----------
    radius : float
        The bound on the sum.

    Raises
    ------
    InputError
        If `space` is not such a space, or `radius` is negative.

    See Also
    --------
    total_variation : The sum that this bounds, for the gradient of an image.
    tv_problem : The paper's problem, in which this is a constraint.

    Notes
    -----
    ODL's `IndicatorGroupL1UnitBall` is another set: it bounds the length of each vector by itself.

    Examples
    --------
    An edge of height 3 along two pixels has a total variation of 6:

    >>> import odl_spectral as osp
    >>> gradient = osp.Gradient(osp.image_space((2, 2), 1.0))
    >>> field = gradient([[0, 0], [3, 3]])
    >>> ball = osp.TVBall(gradient.range, 4.0)
    >>> float(ball(field))
    inf
    >>> nearest = ball.proximal(1.0)(field)
    >>> nearest[0].data.tolist()
    [[2.0, 2.0], [0.0, 0.0]]
    >>> float(ball(nearest))
    0.0
    """

    def __init__(self, space: odl.ProductSpace, radius: float) -> None:
        if not isinstance(space, odl.ProductSpace) or not space.is_power_space:
            raise InputError(f"TVBall needs a space of vector fields, such as Gradient(space).range, not {space!r}")
        cell_weight = inner_weights(space[0]) * inner_weights(space)
        if not isinstance(cell_weight, float):
            raise InputError("TVBall needs a space whose cells all weigh the same (no nodes_on_bdry)")
        self.radius = non_negative("radius", radius)
        self._cell_weight = cell_weight
        super().__init__(space)

    def _call(self, x: Element) -> float:
        """Return 0 inside the ball, up to rounding, and infinity outside."""
        lengths = magnitude(stack_leaves(x))
        slack = 1 + _ROUNDING * np.finfo(lengths.dtype).eps
        return 0.0 if lengths.sum(dtype=float) <= self.radius * slack else np.inf

    def _proximal(self, x: Element, steps: Steps) -> Arrays:
        """Project onto the ball, by Moreau's identity prox_σF(x) = x − σ prox_F*/σ(x / σ)."""
        field = stack_leaves(x)
        step = _step_of_each_pixel(steps)
        field -= step * self._clip_lengths(field / step, 1 / step)

        # From far outside a small ball, that difference loses enough digits to land outside it.
        total_length = float(magnitude(field).sum(dtype=float))
        if total_length > self.radius:
            field *= self.radius / total_length
        return field

    def _conjugate_value(self, y: Element) -> float:
        """Return c · radius · max |y|."""
        return self._cell_weight * self.radius * float(magnitude(stack_leaves(y)).max())

    def _conjugate_proximal(self, y: Element, steps: Steps) -> Arrays:
        """Return prox_σF*(y), which clips the lengths of the vectors."""
        return self._clip_lengths(stack_leaves(y), _step_of_each_pixel(steps))

    def _clip_lengths(self, field: np.ndarray, step: float | np.ndarray) -> np.ndarray:
        """Clip the vectors q of a field ``[axis, *image]`` to the length t with Σ max(|q| − t, 0) / step = radius.

        Line 8 of the paper's algorithm amounts to this, which avoids that line's 0/0.
        """
        lengths = magnitude(field)
        if isinstance(step, np.ndarray):
            threshold = weighted_l1_threshold(lengths, 1 / step, self.radius)
        else:
            threshold = l1_threshold(lengths, step * self.radius, 0.0)
        shrinkage = np.divide(threshold, lengths, out=np.ones_like(lengths), where=lengths > threshold)
        return field * shrinkage


def _step_of_each_pixel(steps: Steps) -> float | np.ndarray:
    """Return the step that all components of a vector field share, or raise `InputError` if they differ."""
    if not all(np.array_equal(step, steps[0]) for step in steps):
        raise InputError(
            "the step of TVBall's proximal may vary from pixel to pixel, but not between a pixel's components"
        )
    return steps[0]


class NonNegativity(ArrayFunctional):
    """The indicator of the elements that have no negative entry.

    The functional, its convex conjugate and their proximal operators are::

        F(x)  = 0 if x ≥ 0 everywhere, and ∞ otherwise       prox_σF(x)  = max(x, 0)
        F*(r) = 0 if r ≤ 0 everywhere, and ∞ otherwise       prox_σF*(r) = min(r, 0)

    Parameters
    ----------
    space : odl.LinearSpace
        A space of images, or a product of such spaces.

    See Also
    --------
    tv_problem : The paper's problem, in which this constrains the monochromatic image.

    Examples
    --------
    >>> import odl_spectral as osp
    >>> space = osp.image_space((2, 2), 1.0)
    >>> constraint = osp.NonNegativity(space)
    >>> image = space.element([[1, -2], [3, 4]])
    >>> float(constraint(image))
    inf
    >>> constraint.proximal(1.0)(image).data.tolist()
    [[1.0, 0.0], [3.0, 4.0]]
    """

    def __init__(self, space: Space) -> None:
        super().__init__(space)

    def _call(self, x: Element) -> float:
        """Return 0 if no entry is negative, and otherwise infinity."""
        return 0.0 if all(part.min() >= 0 for part in leaves(x)) else np.inf

    def _proximal(self, x: Element, steps: Steps) -> Arrays:
        """Return max(x, 0), whatever the steps."""
        return [np.maximum(part, 0) for part in leaves(x)]

    def _conjugate_value(self, y: Element) -> float:
        """Return 0 if no entry is positive, and otherwise infinity."""
        return 0.0 if all(part.max() <= 0 for part in leaves(y)) else np.inf

    def _conjugate_proximal(self, y: Element, steps: Steps) -> Arrays:
        """Return min(y, 0), whatever the steps."""
        return [np.minimum(part, 0) for part in leaves(y)]
