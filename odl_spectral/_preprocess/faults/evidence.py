"""How far a cell, a view or a single reading must stand out before no object can be the cause."""

OVER_WITNESS = 6.0  # times the most that a witness shows. The tail of a thin wall's shadow is over a sixth of its peak
OVER_OTHER_CHANNEL = 4.0  # times what another channel shows of it, since an object's contrast changes with the energy
BRIGHT_FRINGE = 0.05  # by which scatter or refraction may leave a cell brighter than air
