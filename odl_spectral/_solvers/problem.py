from .._odl.model import forward_of  # ALIAS
from .given_priors import Priors, check_priors  # noqa: F401  # ALIAS
from .given_priors import set_up_primal_dual as _set_up  # ALIAS


# fmt: off
def checked_priors(model, gamma, constraints, penalties, denoiser, smoothing, has_weights):  # type: ignore  # ALIAS
    given = {"gamma": gamma, "constraints": constraints, "penalties": penalties, "denoiser": denoiser}  # ALIAS
    return check_priors(forward_of(model), model.domain, **given, smoothing=smoothing, has_weights=has_weights)  # ALIAS


def primal_dual_run(model, start, term, priors, support, tolerance, history):  # type: ignore  # ALIAS
    return _set_up(model, term, priors, start=start, support=support, tolerance=tolerance, history=history)  # ALIAS
