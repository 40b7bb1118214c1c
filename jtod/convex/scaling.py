"""Rewrite a user's expression so that the solver sees numbers of order one.

Dividing a constraint by its size is not enough: CVXPY gives each nonlinear atom a hidden variable
in the units of its argument, and one of size 1e-12 is lost in the solver's tolerance.
"""

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.geo_mean import GeoMean
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm

from jtod.inputs.checks import Array

# Atoms for which f(s x, s y, ...) = s f(x, y, ...) when s > 0.
_HOMOGENEOUS = (
    *(cp.abs, cp.norm1, cp.norm_inf, Pnorm, cp.normNuc, cp.sigma_max, cp.lambda_max, GeoMean),
    *(cp.max, cp.min, cp.maximum, cp.minimum, cp.sum_largest),
)


def evaluate(expression: cp.Expression) -> Array:
    """The expression's value in NumPy, at its variables' values."""
    with np.errstate(all="ignore"):
        value = expression.value
    return np.asarray(value.toarray() if hasattr(value, "toarray") else value, dtype=float)


def balanced(expression: cp.Expression) -> cp.Expression:
    """An equal expression whose atoms have arguments of order one at the variables' values."""
    if expression.is_affine():
        return expression
    args = [balanced(arg) for arg in expression.args]
    if isinstance(expression, _HOMOGENEOUS):
        scaled, degree = len(args), 1.0
    elif isinstance(expression, Power):
        scaled, degree = 1, float(expression.p.value)
    elif isinstance(expression, cp.quad_over_lin | QuadForm):
        scaled, degree = 1, 2.0
    else:
        return expression.copy(args)
    sizes = [np.abs(evaluate(arg)).max() for arg in args[:scaled] if not arg.is_constant()]
    size = max(sizes, default=0.0)
    if 0.1 < size < 10 or not 0 < size < np.inf:
        return expression.copy(args)
    return size**degree * expression.copy([arg / size for arg in args[:scaled]] + args[scaled:])
