"""A test of a dictionary's oracles against each other, for its author."""

from collections.abc import Callable

import numpy as np

from ..errors import InputError
from ..operators import SparseOperator
from ..parallel.layout import Layout
from ..parallel.random import Stream, uniform
from .protocol import Dictionary

_RTOL = 1e-6
_ROOT_RTOL = 1e-3
# Up to this many columns the root is checked exactly; beyond it, by sampling.
_EXACT_ROOT = 2_000
_ROOT_BLOCK = 250
_SAMPLED_ROOT_RTOL = 0.35


def check_dictionary(dictionary: Dictionary, seed: int = 0) -> None:
    """Raise an `InputError` that names the first oracle found to disagree with `apply`. Collective.

    Random positive weights are used, so the sum of all the entries should be positive definite.

    >>> from petsc_mrec import Matrices, check_dictionary
    >>> check_dictionary(Matrices(3, [np.eye(3), np.ones((3, 3))]))
    """
    layout, stream = dictionary.layout, Stream(seed)
    w, v = 0.5 + uniform(stream.key(), Layout(layout.comm, dictionary.size).rows, 2).T.copy()
    X, Y = stream.white(layout.rows, 3), stream.white(layout.rows, 3)

    def ask(oracle: str, shape: tuple[int, ...], call: Callable[[], np.ndarray]) -> np.ndarray:
        with layout.agreement(f"the oracle `{oracle}`"):
            answer = np.asarray(call())
            if answer.shape != shape or not np.isfinite(answer).all():
                raise InputError(
                    f"the oracle `{oracle}` must return a finite array of shape {shape}, not {answer.shape}"
                )
        return answer

    def require(oracle: str, fault: str, found: np.ndarray, expected: np.ndarray, rtol: float = _RTOL) -> None:
        error, size = (layout.max(np.abs(a).max(initial=0.0)) for a in (found - expected, expected))
        if not error <= rtol * size:
            raise InputError(
                f"the oracle `{oracle}` is inconsistent: {fault} (relative error {error / (size or 1):.1e})"
            )

    def apply(weights: np.ndarray, block: np.ndarray) -> np.ndarray:
        return ask("apply", block.shape, lambda: dictionary.apply(weights.copy(), block.copy()))

    LX, LY = apply(w, X), apply(w, Y)
    require("apply", "it is not linear in the weights", apply(w + 2 * v, X), LX + 2 * apply(v, X))
    require("apply", "it is not linear in the block", apply(w, X + 2 * Y), LX + 2 * LY)
    energy = layout.dot(X, LX)
    require("apply", "it is not symmetric", energy + layout.dot(X, LY), energy + layout.dot(Y, LX))
    forms = ask("quadratic", (dictionary.size,), lambda: dictionary.quadratic(X.copy()))
    for weights in (w, v):
        expected = layout.dot(X, apply(weights, X)).sum()
        require(
            "quadratic", "Σ wᵢ trace(XᵀMᵢX) differs from trace(Xᵀ apply(w, X))", layout.dot(weights, forms), expected
        )
    if layout.count(forms < -_RTOL * layout.max(forms.max(initial=0.0))):
        raise InputError("the oracle `quadratic` returned a negative value: an entry is not positive semidefinite")
    if type(dictionary).matrix is not Dictionary.matrix:
        require("matrix", "its product differs from `apply`", SparseOperator(layout, dictionary.matrix(w))(X), LX)
    try:
        solved = ask("solve", X.shape, lambda: dictionary.solve(w, LX.copy()))
    finally:
        dictionary.release()
    require("solve", "apply(w, solve(w, B)) differs from B", apply(w, solved), LX)

    # xᵀ C Cᵀ x is the sum of (xᵀ C z)² over the columns z of the identity, or its mean over white noise.
    inputs, total = Layout(layout.comm, dictionary.root_size), np.zeros(X.shape[1])
    exact = inputs.n <= _EXACT_ROOT
    for start in range(0, inputs.n if exact else 2 * _ROOT_BLOCK, _ROOT_BLOCK):
        identity = (inputs.rows[:, None] == np.arange(start, start + _ROOT_BLOCK)).astype(float)
        Z = identity if exact else stream.white(inputs.rows, _ROOT_BLOCK) / np.sqrt(2 * _ROOT_BLOCK)
        images = ask("root", (layout.m, _ROOT_BLOCK), lambda Z=Z: dictionary.root(w, Z))  # type: ignore[misc]
        total += np.square(layout.sum(X.T @ images)).sum(axis=1)
    require("root", "xᵀC Cᵀx differs from xᵀ apply(w, x)", total, energy, _ROOT_RTOL if exact else _SAMPLED_ROOT_RTOL)
