"""What a caller chooses about a run of the default method."""

from dataclasses import dataclass

import numpy as np

from .passes import Linearise, linearise_locally


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings:
    """The choices that stay the same throughout a run.

    Attributes
    ----------
    support
        A boolean image. Pixels outside it are held at zero.
    tolerance
        The run stops when the change that is still to come is at most this share of the images. With 0 it never does.
    smoothing
        s, which scales the penalty.
    window
        The part of the image that has to settle, as a slice for each axis. By default that is all of it.
    linearise
        What makes the passes over the rays: this process, or a cluster.
    """

    support: np.ndarray
    tolerance: float
    smoothing: float = 1.0
    window: tuple[slice, ...] = ()
    linearise: Linearise = linearise_locally
