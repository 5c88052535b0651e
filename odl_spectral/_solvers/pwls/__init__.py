"""The default method: penalised weighted least squares (PWLS) with structure tensor total variation.

The symbols are those of docs/method.md. Begin with `run`, whose `PWLS.step` is the algorithm.

==============  ========================================================================================
module          holds
==============  ========================================================================================
run, settings   the algorithm, and what a caller chooses
start           the multiresolution start, and the two initial rounds of a run from zero
round           the inner iterations on one linearisation, with a and o
stopping        the stopping rule, with c and ρ
data_term       p̂ and W of each ray, with C, Γ and t
factorisation   the dense algebra that gives p̂ and W without inverting F
passes          the data term's gradient and Hessian, as sums over the rays
subset          the views and rays from which Γ and the mean of W are estimated
discretisation  ε and Γ, and the filter that turns x into the result
certainty       L, h and σ²
penalty         β and the penalty's terms, φ and η ψ. A new term goes here, and nowhere else
majoriser       the structure tensor S, and the quadratic that lies above the penalty, whose Hessian is R
preconditioner  Q (m h + R)⁻¹ Q
tensors         arithmetic on a symmetric matrix for each pixel
filters         the three-point filter and the Laplacian
kernels         vectorised loops that apply R
==============  ========================================================================================
"""
