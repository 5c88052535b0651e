"""Bad frames among those of the flat field."""

from ..._findings import Finding
from .channel import ChannelCorrection


def leave_out_bad_flat_frames(channel: ChannelCorrection) -> None:
    """Rescale the readings to the flat field without its bad frames, which were found when it was read."""
    flat_error = channel.original.flat_error
    if flat_error is not None:
        text = "flat frames that are blank or have zingers are left out of the flat field"
        channel.scale(channel.with_standard_axes(flat_error), Finding("bad flat frame", text, is_corrected=True))
