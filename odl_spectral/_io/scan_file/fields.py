from .detector_array import DetectorArray as Field  # noqa: F401  # ALIAS
