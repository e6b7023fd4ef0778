"""Layers that decide by vertices, and yet have a gradient in the predicted costs.

Each takes the prediction and an `LP` for the constraints, whose own `c` is not used. It respects
`maximize`, takes leading batch axes, and returns x. Other keywords go to `solve`.

An instance that cannot be solved has a gradient of 0, and its x is NaN unless `failed` gives
another value; `throw=True` raises instead.
"""

from __future__ import annotations

from typing import Any

from jax import Array

from jaxlp._inputs import with_own_constants
from jaxlp._learning import layers
from jaxlp._learning.decisions import over_variables
from jaxlp._learning.in_jax import library_for, normal_noise
from jaxlp._problem import LP

__all__ = ["blackbox", "perturbed"]


@with_own_constants
def perturbed(
    c_pred: Any,
    lp: LP,
    *,
    key: Array,
    sigma: Any = 1.0,
    num_samples: int = 10,
    failed: Any = None,
    **solve_options: Any,
) -> Array:
    """The mean vertex under Gaussian noise on the costs, after Berthet et al. (2020).

    The gradient is an unbiased estimate of the expectation's. Each sample is taken relative to the
    mean of the others, which removes most of its variance.

    Args:
        key: a random key. Under `vmap`, give each instance its own.
        sigma: the noise's standard deviation, in the units of the costs.
        num_samples: the number of solves for each instance.
        c_pred: the predicted costs.
        lp: the constraints.
        failed: the x of an instance that cannot be solved.
        **solve_options: as for `solve`.

    Returns:
        x, for each instance.

    Example:
        >>> lp = jaxlp.LP([1, 2], A_eq=[[1, 1]], b_eq=[1])
        >>> print(jaxlp.layers.perturbed([0, 100], lp, key=jax.random.key(0)))
        [1. 0.]
    """
    library = library_for(lp)
    costs, noise = over_variables(library, lp, "c_pred", c_pred), normal_noise(key)
    return layers.perturbed(library, lp, costs, noise, sigma, num_samples, failed, solve_options)


@with_own_constants
def blackbox(c_pred: Any, lp: LP, *, step: Any, failed: Any = None, **solve_options: Any) -> Array:
    """The optimal vertex, with the gradient of Vlastelica et al. (2020).

    For a cotangent g, that is (x(ĉ + step·g) − x(ĉ))/step when minimising, by a second solve. It is
    not linear in g, so there is no forward mode.

    Args:
        step: their λ. It should make step·g about as large as the costs, so it grows with the
            batch if the loss is a mean.
        c_pred: the predicted costs.
        lp: the constraints.
        failed: the x of an instance that cannot be solved.
        **solve_options: as for `solve`.

    Returns:
        x, for each instance.

    Example:
        >>> lp = jaxlp.LP([1, 2], A_eq=[[1, 1]], b_eq=[1])
        >>> print(jax.grad(lambda c: jaxlp.layers.blackbox(c, lp, step=2)[0])(lp.c))
        [-0.5  0.5]
    """
    library = library_for(lp)
    costs = over_variables(library, lp, "c_pred", c_pred)
    return layers.blackbox(library, lp, costs, step, failed, solve_options)
