"""Rewrite a user's expression so that the solver sees numbers of order one.

Dividing a constraint by its size is not enough: CVXPY gives each nonlinear atom a hidden variable
in the units of its argument, and one of size 1e-12 is lost in the solver's tolerance. Each law
below moves the units out of one kind of atom.
"""

from collections.abc import Callable, Iterable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import atoms
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.wraps import nonneg_wrap, symmetric_wrap

from jtod.convex.trees import agree, evaluate, rebuilt
from jtod.inputs.checks import Array

# Each call visits the same typical points.
Samples = Callable[[], Iterable[None]]
# From an atom, its arguments and their typical magnitudes, an equal expression.
_Law = Callable[[Any, list[cp.Expression], list[Array]], cp.Expression]


def balanced(node: cp.Expression, samples: Samples, shrink: float = 1.0) -> cp.Expression:
    """An equal expression whose atoms have arguments of order one.

    `shrink` says how far below its typical value a limit holds the expression.
    """
    # The solver's own variables are of order one already.
    if node.is_affine() or (shrink == 1 and all(isinstance(a, cp.Variable) for a in node.args)):
        return node
    inner = shrink ** (1 / _degree(node)) if _degree(node) > 0 else 1.0
    args = [balanced(arg, samples, inner) for arg in node.args]
    plain = rebuilt(node, args)
    law = next((law for kinds, law in LAWS if isinstance(node, kinds)), None)
    if law is None:
        return plain
    sizes = [magnitude(arg, samples) * (1 if arg.is_constant() else inner) for arg in node.args]
    varying = [size for size, arg in zip(sizes, args, strict=True) if not arg.is_constant()]
    if all(size.min() > 0.1 and size.max() < 10 for size in varying):
        return plain
    try:
        scaled = law(node, args, sizes)
    except ValueError:  # the atom does not know that the new argument is fit for it
        return plain
    keeps = scaled.is_convex() >= node.is_convex() and scaled.is_concave() >= node.is_concave()
    keeps &= scaled.is_nonneg() >= node.is_nonneg() and scaled.is_nonpos() >= node.is_nonpos()
    same = keeps and all(agree(evaluate(node), evaluate(scaled)) for _ in samples())
    return scaled if same else plain


def magnitude(expression: cp.Expression, samples: Samples) -> Array:
    """The typical size of each entry. Never zero."""
    sizes = np.abs([evaluate(expression) for _ in samples()])
    sizes = np.where(np.isfinite(sizes), sizes, 0).max(0)
    return np.asarray(np.where(sizes > 0, sizes, sizes.max() or 1.0))


def _degree(node: Any) -> float:
    """p, if f(s x, s y, ...) = sᵖ f(x, y, ...) for s > 0 in the arguments that vary; else 0."""
    if isinstance(node, atoms.Power):
        return float(node.p.value)
    if isinstance(node, atoms.quad_over_lin | atoms.QuadForm):
        return 2.0 if node.args[1].is_constant() else 0.0
    linear = isinstance(node, AffAtom) and node.is_atom_affine()
    return float(linear or isinstance(node, _HOMOGENEOUS))


def _over(arg: cp.Expression, size: Any) -> cp.Expression:
    """`arg / size`, known to be symmetric if `arg` is, as some atoms demand."""
    if isinstance(arg, cp.Constant):
        return cp.Constant(evaluate(arg) / size)
    scaled = cp.multiply(1 / size, arg)
    square = arg.ndim == 2 and arg.size > 1 and np.array_equal(size, np.transpose(size))
    return symmetric_wrap(scaled) if square and arg.is_affine() and arg.is_symmetric() else scaled


def _alike(node: Any, args: list[cp.Expression], sizes: list[Array]) -> cp.Expression:
    """f(x, y) = s f(x / s, y / s)."""
    varying = [size for size, arg in zip(sizes, args, strict=True) if not arg.is_constant()]
    s = max(size.max() for size in varying)
    if isinstance(node, atoms.abs):  # entry by entry
        s = sizes[0]
    return cp.multiply(s, rebuilt(node, [_over(arg, s) for arg in args]))


def _degrees(*degrees: float) -> _Law:
    """f(x, y) = sᵖ tᵠ f(x / s, y / t)."""

    def law(node: Any, args: list[cp.Expression], sizes: list[Array]) -> cp.Expression:
        s = [size.max() for size in sizes]
        factor = np.prod([size**p for size, p in zip(s, degrees, strict=True)])
        return factor * rebuilt(node, list(map(_over, args, s)))

    return law


def _power(node: Any, args: list[cp.Expression], sizes: list[Array]) -> cp.Expression:
    return cp.multiply(sizes[0] ** _degree(node), rebuilt(node, [_over(args[0], sizes[0])]))


def _geo_mean(node: Any, args: list[cp.Expression], sizes: list[Array]) -> cp.Expression:
    factor = evaluate(rebuilt(node, [cp.Constant(sizes[0])]))
    return cp.multiply(factor, rebuilt(node, [_over(args[0], sizes[0])]))


def _log(node: Any, args: list[cp.Expression], sizes: list[Array]) -> cp.Expression:
    return cp.log(_over(args[0], sizes[0])) + np.log(sizes[0])


def _log1p(node: Any, args: list[cp.Expression], sizes: list[Array]) -> cp.Expression:
    return _signed(node, _log(node, [1 + args[0]], [1 + sizes[0]]))


def _log_det(node: Any, args: list[cp.Expression], sizes: list[Array]) -> cp.Expression:
    root = np.sqrt(sizes[0].diagonal())
    return _signed(node, cp.log_det(_over(args[0], np.outer(root, root))) + 2 * np.log(root).sum())


def _entropy(node: Any, args: list[cp.Expression], sizes: list[Array]) -> cp.Expression:
    """-x log x = s entr(x / s) - x log s, and likewise for a matrix."""
    if isinstance(node, atoms.entr):
        s, total = sizes[0], args[0]
    else:
        s, total = sizes[0].max(), cp.trace(args[0])
    return cp.multiply(s, rebuilt(node, [_over(args[0], s)])) - cp.multiply(np.log(s), total)


def _huber(node: Any, args: list[cp.Expression], sizes: list[Array]) -> cp.Expression:
    s = sizes[0].max()
    return s**2 * cp.huber(args[0] / s, node.M / s if node.M.parameters() else node.M.value / s)


def _signed(node: Any, scaled: cp.Expression) -> cp.Expression:
    """`scaled`, with the sign that CVXPY knew of `node`."""
    return nonneg_wrap(scaled) if node.is_nonneg() else scaled


_HOMOGENEOUS = (
    *(atoms.abs, atoms.norm1, atoms.norm_inf, atoms.Pnorm, atoms.normNuc, atoms.sigma_max),
    *(atoms.lambda_max, atoms.lambda_sum_largest, atoms.sum_largest, atoms.cummax),
    *(atoms.max, atoms.min, atoms.maximum, atoms.minimum),
    *(atoms.kl_div, atoms.rel_entr, atoms.quantum_rel_entr),
)

# The first that fits applies. The other atoms, such as exp, take an argument without units.
LAWS: list[tuple[Any, _Law]] = [
    (_HOMOGENEOUS, _alike),
    (atoms.Power, _power),
    (atoms.GeoMean, _geo_mean),
    ((atoms.quad_over_lin, atoms.MatrixFrac), _degrees(2, -1)),
    (atoms.QuadForm, _degrees(2, 1)),
    (atoms.dotsort, _degrees(1, 1)),
    (atoms.tr_inv, _degrees(-1)),
    (atoms.log1p, _log1p),
    (atoms.log, _log),
    (atoms.log_det, _log_det),
    ((atoms.entr, atoms.von_neumann_entr), _entropy),
    (atoms.huber, _huber),
]
