"""What the frames ``[frame, row, bin]`` of one flat field say about each other."""

import numpy as np

from ..._compute.arrays import rms

_BAD = 0.1  # a frame, or one cell of it, that is this far from the others is no fluctuation
_FEW = 12  # photons
_CHANGE = 3.0  # times the noise of the difference between earlier and later frames
_LEAST_CHANGE = 2e-3


def flat_error(frames: np.ndarray) -> np.ndarray | None:
    """Their mean over the mean without blank frames and zingers, if there are any."""
    usual = np.median(frames, axis=0)
    levels = np.array([np.median(frame[usual > 0] / usual[usual > 0]) for frame in frames])[:, None, None]
    apart = frames - levels * usual
    noise = 1.4826 * np.median(np.abs(apart) / np.sqrt(np.maximum(usual, 1e-9))) * np.sqrt(np.maximum(usual, 0))
    good = (np.abs(levels - 1) < _BAD) & (apart < 10 * noise + _BAD * np.abs(usual) + _FEW)
    if good[:, usual > 0].all() or not good.any():
        return None
    plain, robust = frames.mean(axis=0), (frames * good).sum(axis=0) / np.maximum(good.sum(axis=0), 1)
    return np.divide(plain, robust, out=np.ones_like(plain), where=(robust > 0) & (plain > 0))[None]


def change_of(frames: np.ndarray) -> tuple[int, float] | None:
    """The first frame of a later group that differs from the earlier one, and by how much."""
    usual = np.median(frames, axis=0)
    if len(frames) < 4 or not (lit := usual > _FEW).any():
        return None
    relative = (frames[:, lit] / usual[lit])[:, :: max(1, lit.sum() // 20_000)]
    steps = np.median(np.abs(np.diff(relative, axis=0)), axis=1)
    first = 2 + int(steps[1:-1].argmax())
    change = np.median(relative[first:], axis=0) - np.median(relative[:first], axis=0)
    noise = 1.3 * np.median(np.delete(steps, first - 1)) * (1 / first + 1 / (len(frames) - first)) ** 0.5
    is_changed = np.median(np.abs(change)) > max(_CHANGE * 0.6745 * noise, _LEAST_CHANGE)
    return (first, rms(change)) if is_changed and np.median(np.abs(change)) < 0.5 else None
