"""The preconditioner's blocks for the constant and the calendar terms, one for each mode."""

from torch import Tensor

from torchvarma._engines import run_if_small
from torchvarma._systems.algebra import Algebra, Value
from torchvarma.estimation._problem import Coefficients, Problem
from torchvarma.estimation._search.quasi_newton import DAMPING, ROUNDING

_SMALL_DIM = 5
_FEW_TERMS = 16
"""Up to these, the CPU kernel inverts the blocks more quickly than torch does."""


def _mode_inverses(
    ops: Algebra, ar: Value, ma: Value, cov: Value, waves: Value, rows: Value
) -> Value:
    """A program. A mode reaches the residuals by Theta^-1 Phi at its frequency.

    `waves` (2, modes, lags) holds the real and the imaginary part of exp(-i lag frequency). A
    complex matrix is held as its real part above its imaginary part.
    """
    dim = cov.shape[-1]
    eye = ops.eye(dim)

    def on_circle(lags: Value) -> tuple[Value, Value]:
        flat = lags.reshape(*lags.shape[:-2], dim * dim)
        parts = (wave[:, : lags.shape[-3]] @ flat for wave in waves.unbind(0))
        real, imaginary = (part.reshape(*part.shape[:-1], dim, dim) for part in parts)
        return real + eye, imaginary

    gain = ops.concatenate(on_circle(-ar), -2)
    if ma.shape[-3]:
        real, imaginary = on_circle(ma)
        theta = ops.concatenate([ops.join([real, -imaginary]), ops.join([imaginary, real])], -2)
        gain = ops.inverse(theta) @ gain
    factor = ops.cholesky(cov)
    parts = [ops.solve_lower(factor, part) for part in (gain[..., :dim, :], gain[..., dim:, :])]
    whitened = ops.concatenate(parts, -2)
    information = whitened.mT @ whitened * rows + eye * DAMPING
    root = ops.solve_lower(ops.cholesky(information * (eye * ROUNDING * ops.epsilon + 1.0)), eye)
    return root.mT @ root


def term_inverses(problem: Problem, at: Coefficients) -> Tensor:
    """(models, terms, m, m)."""
    assert problem.modes is not None
    s = problem.structure
    system = at.assembled(s)
    rows = problem.rows.to(at.cov.dtype).reshape(-1, 1, 1, 1)
    is_small = s.dim <= _SMALL_DIM and s.terms <= _FEW_TERMS
    inputs = (system.ar, system.ma, at.cov.unsqueeze(1), problem.waves, rows)
    return run_if_small(_mode_inverses, is_small, *inputs)
