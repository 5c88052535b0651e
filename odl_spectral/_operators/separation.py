"""Whether a scan's spectra can tell its materials apart."""

import numpy as np

from .._errors import InputError, warn
from .model import SpectralModel

_IMPOSSIBLE = 1e4  # condition numbers; water and bone at 80 and 140 kVp have about 10
_POOR = 300.0


def condition_number(model: SpectralModel) -> tuple[float, list[str]]:
    """How much splitting into materials amplifies noise, and the materials that look most alike."""
    count = len(model.materials)
    rows = np.array([t.mean_attenuation.reshape(count, -1).mean(axis=1) for t in model._transmissions])
    rows /= np.linalg.norm(rows, axis=0)  # a material's stated density must not matter
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    _, values, vectors = np.linalg.svd(rows)
    alike = [m.name for m, share in zip(model.materials, vectors[-1], strict=True) if abs(share) > 0.05]
    smallest = values[-1] if len(rows) >= count else 0.0
    return float(values[0] / max(smallest, 1e-300)), alike


def check_separable(model: SpectralModel) -> None:
    materials, channels = len(model.materials), len(model.channels)
    if channels < materials:
        raise InputError(
            f"there are fewer channels ({channels}) than materials ({materials}), so the data cannot "
            "determine them all; remove a material or add a channel"
        )
    condition, alike = condition_number(model)
    names = " and ".join(f"'{name}'" for name in alike)
    if condition > _IMPOSSIBLE:
        raise InputError(
            f"the spectra cannot tell the materials {names} apart; use spectra that differ more, or remove a "
            "material (without an absorption edge in the beam, only two materials are independent)"
        )
    if condition > _POOR:
        warn(
            f"the spectra can barely tell the materials {names} apart (condition number {condition:.0f}), "
            "so their basis images will be unreliable"
        )
