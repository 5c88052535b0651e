"""All that the model knows of a channel, apart from its rays."""

from dataclasses import dataclass

from .._physics.calibration import Calibration
from .._physics.detectors import Detector, Readout
from .._physics.effective_spectrum import EffectiveSpectrum
from .._physics.spectra import Spectrum


@dataclass(frozen=True, eq=False)
class ChannelModel:
    """The source and the detector of one channel as the user described them, and what follows from those.

    Attributes
    ----------
    spectrum
        The photons that leave the source.
    detector
        What records them.
    calibration
        Fitted corrections to both, if there are any.
    effective
        The effective spectrum q: what the detector records of the source in air.
    readout
        The detector's effects that are part of the model, such as blur.
    """

    spectrum: Spectrum
    detector: Detector
    calibration: Calibration | None
    effective: EffectiveSpectrum
    readout: Readout
