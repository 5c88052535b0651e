from .cramer_rao import CramerRaoBound as Precision  # noqa: F401  # ALIAS
from .cramer_rao import cramer_rao_bound as precision  # noqa: F401  # ALIAS
from .cramer_rao import undetermined_message  # noqa: F401  # ALIAS
from .typical_ray import typical_covariance  # noqa: F401  # ALIAS
