"""`jaxlp.losses` on tensors. Predictions and the `LP` may have leading batch axes.

Each gives one value for each instance, with a gradient in the prediction.
"""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
import scipy.sparse
import torch

from jaxlp._losses import DEFAULT_SMOOTHING, Library, Scorer
from jaxlp._problem import LP
from jaxlp._solution import Solution
from jaxlp._sparse import Sparse
from jaxlp.torch._solve import result_type, solve, sparse_product

__all__ = ["fenchel_young", "regret", "spo_plus"]


@torch.compiler.disable
def regret(
    c_pred: Any, lp: LP, *, x_true: Any = None, failed: Any = None, **solve_options: Any
) -> torch.Tensor:
    """The true cost of deciding by `c_pred`, less the best possible."""
    return _scorer(c_pred, lp, x_true, failed, solve_options).regret(c_pred)


@torch.compiler.disable
def spo_plus(
    c_pred: Any, lp: LP, *, x_true: Any = None, failed: Any = None, **solve_options: Any
) -> torch.Tensor:
    """SPO+, a convex upper bound on the regret."""
    return _scorer(c_pred, lp, x_true, failed, solve_options).spo_plus(c_pred)


@torch.compiler.disable
def fenchel_young(
    c_pred: Any,
    lp: LP,
    *,
    x_true: Any = None,
    smoothing: Any = None,
    generator: torch.Generator | None = None,
    sigma: Any = 1.0,
    num_samples: int = 10,
    failed: Any = None,
    **solve_options: Any,
) -> torch.Tensor:
    """The Fenchel-Young loss: softened by the barrier or, given a `generator`, by normal noise."""
    if generator is not None and smoothing is not None:
        raise ValueError("both generator and smoothing were given; expected one way of softening")
    scorer = _scorer(c_pred, lp, x_true, failed, solve_options)
    if generator is None:
        return scorer.barrier_fenchel_young(
            c_pred, DEFAULT_SMOOTHING if smoothing is None else smoothing
        )

    def noise(like: torch.Tensor, shape: tuple[int, ...]) -> torch.Tensor:
        return sigma * torch.randn(shape, generator=generator, device=generator.device).to(like)

    return scorer.perturbed_fenchel_young(c_pred, num_samples, noise)


def _solve(lp: LP, c: torch.Tensor, **options: Any) -> Solution:
    # As tensors, the arrays may hold a NaN that fails its instance alone.
    data = jax.tree.map(
        lambda a: torch.tensor(np.asarray(a)) if np.isnan(a).any() else a, lp._data._replace(c=None)
    )
    return solve(**data._asdict() | {"c": c}, maximize=lp.maximize, **options)


def _scorer(c_pred: Any, lp: LP, x_true: Any, failed: Any, options: dict[str, Any]) -> Scorer:
    dtype, device = result_type([c_pred] if isinstance(c_pred, torch.Tensor) else [])

    def array(name: str, value: Any) -> torch.Tensor:
        tensor = value if isinstance(value, torch.Tensor) else torch.from_numpy(np.array(value))
        return tensor.to(device, dtype)

    def product(A: Any, x: torch.Tensor) -> torch.Tensor:
        if not isinstance(A, Sparse):
            return (array("A_ub", A) @ x[..., None])[..., 0]
        places = scipy.sparse.coo_array(
            (np.ones(len(A.pattern)), (A.pattern.rows, A.pattern.cols)), A.pattern.shape
        )
        return sparse_product(places, x, array("A_ub", A.values))

    return Scorer.of(
        Library(torch, array, torch.detach, _solve, product), lp, x_true, failed, options
    )
