"""The effects of all channels' detectors together, as a map of their -ln transmissions."""

from collections.abc import Sequence

import numpy as np

from .._physics.detectors import Readout
from .._physics.effects import EFFECTS, Blur, Readouts, Response, Sinograms, blur
from .acquisition import Acquisition
from .channel import ChannelModel

_LARGEST_LOG = 60.0  # -ln transmissions are held within this, so that their exponentials stay finite
_LEAST_READING = 1e-30  # keeps the logarithm of a reading finite


def has_effects(readouts: Sequence[Readout]) -> bool:
    """Tell whether any of these detectors is not ideal."""
    return any(effect.is_in(readouts) for effect in EFFECTS)


class Detection:
    """g ↦ -ln E(exp(-g)), where E is the chain of the effects that the channels have.

    Attributes
    ----------
    widths
        For each channel, its blur in cells by the axis of the sinogram. It is empty with no blur.
    is_only_blur
        Whether there is nothing to `undo`.
    """

    def __init__(self, acquisition: Acquisition, channels: Sequence[ChannelModel]) -> None:
        ray_sets = [acquisition.set_of_channel(number) for number in range(len(channels))]
        readouts = Readouts(
            settings=[channel.readout for channel in channels],
            efficiencies=[channel.effective.efficiency for channel in channels],
            dtype=acquisition.grid.dtype,
            cell_positions=[None if ray_set.rays is None else ray_set.cell_positions() for ray_set in ray_sets],
        )
        self._effects = [effect(readouts) for effect in EFFECTS if effect.is_in(readouts.settings)]
        self.widths = Blur(readouts).widths
        self.is_only_blur = all(isinstance(effect, Blur) for effect in self._effects)

    def __call__(self, ideal: Sequence[np.ndarray]) -> Response:
        """Return the readings for an ideal detector's, with the derivative and its transpose by the chain rule."""
        incoming = [np.exp(-np.clip(g, -_LARGEST_LOG, _LARGEST_LOG)) for g in ideal]
        responses = []
        outgoing = incoming
        for effect in self._effects:
            responses.append(effect.apply(outgoing))
            outgoing = responses[-1].values
        outgoing = [np.maximum(transmission, _LEAST_READING) for transmission in outgoing]
        derivatives = [response.derivative for response in responses]
        transposes = [response.transpose for response in reversed(responses)]

        def derivative(changes: Sequence[np.ndarray]) -> Sinograms:
            """Return the readings' changes for these of the ideal ones. The signs of exp and ln cancel."""
            changes = list(map(np.multiply, incoming, changes))
            for step in derivatives:
                changes = step(changes)
            return list(map(np.divide, changes, outgoing))

        def transpose(values: Sequence[np.ndarray]) -> Sinograms:
            """Apply the transpose of that."""
            values = list(map(np.divide, values, outgoing))
            for step in transposes:
                values = step(values)
            return list(map(np.multiply, incoming, values))

        return Response([-np.log(transmission) for transmission in outgoing], derivative, transpose)

    def undo(self, readings: Sequence[np.ndarray]) -> Sinograms:
        """Return the transmissions that a detector with only the blur would have read, from those that were read."""
        transmissions = list(readings)
        for effect in reversed(self._effects):
            transmissions = effect.undo(transmissions)
        return transmissions

    def blur_of(self, channel: int, g: np.ndarray) -> np.ndarray:
        """Return what the blur adds to these ideal -ln transmissions of one channel."""
        g = np.clip(g, -_LARGEST_LOG, _LARGEST_LOG)
        return -np.log(blur(np.exp(-g), self.widths[channel])) - g
