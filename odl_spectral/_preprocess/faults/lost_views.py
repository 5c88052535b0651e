"""Views in which the beam was off. An object's shadow moves from view to view, but the brightest cells stay bright."""

import numpy as np
from scipy import ndimage

from .channel import ChannelCorrection
from .evidence import OVER_WITNESS

_BRIGHTEST = 0.95  # the quantile that stands for a view's brightest readings, so that a few hot ones do not count
_VIEWS_AROUND = 11  # whose median says how bright a view should be
_DIMMED = 0.5  # of that brightness, which a lost view stays below
_USUAL_CHANGE = 2  # times the scatter about that median or the noise, by which a sound view may differ
_NAMED_VIEWS = 6  # at most, in the text of the finding


def leave_out_lost_views(channel: ChannelCorrection) -> None:
    """Leave out the views whose brightest readings are far darker than those of the views around them."""
    by_view = np.where(channel.good, channel.transmission, 0).reshape(len(channel.good), -1)
    brightest = np.quantile(by_view, _BRIGHTEST, axis=1)
    expected = ndimage.median_filter(brightest, _VIEWS_AROUND, mode="reflect")

    scatter = ndimage.median_filter(np.abs(brightest - expected), _VIEWS_AROUND)
    noise = (channel.shot.mean() * expected) ** 0.5
    usual_change = _USUAL_CHANGE * np.maximum(scatter, noise)

    is_dim = brightest < _DIMMED * expected
    stands_out = expected - brightest > OVER_WITNESS * usual_change
    is_lost = is_dim & stands_out & channel.good.any(axis=(1, 2))

    numbers = np.flatnonzero(is_lost)
    names = ", ".join(str(number) for number in numbers[:_NAMED_VIEWS])
    if len(numbers) > _NAMED_VIEWS:
        names += ", ..."
    channel.leave_out(is_lost[:, None, None], "lost view", f"views with no beam are left out ({names})")
