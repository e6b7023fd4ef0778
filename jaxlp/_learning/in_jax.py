"""The library for JAX's arrays, and NumPy's."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlp._batch.batch import solve_batch
from jaxlp._derivatives.rule import without_tangent
from jaxlp._inputs import as_array, is_traced, known_value
from jaxlp._learning.decisions import Decision, Library, Noise
from jaxlp._primitives.linear import replaced
from jaxlp._problem import LP, require_lp, with_costs
from jaxlp._solution import Solution
from jaxlp._solve.options import SOLVE_OPTIONS
from jaxlp._solve.solve import solve
from jaxlp._sparse import Sparse, product


def solve_one_or_batch(lp: LP, **options: Any) -> Solution:
    is_batch = lp.batch_shape or options.keys() - SOLVE_OPTIONS
    return (solve_batch if is_batch else solve)(lp, **options)


def _decide(lp: LP, c: Any, **options: Any) -> Decision:
    found = solve_one_or_batch(with_costs(lp, as_array("c", c, lp.c.dtype)), **options)
    return Decision(found.x, found.status)


def _product(A: Any, x: Array) -> Array:
    """Keeps a failed instance's NaN out of the gradient."""
    A = jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), A)
    if not isinstance(A, Sparse):
        return jnp.einsum("...ij,...j->...i", A, x, precision="highest")
    one = jnp.vectorize(
        lambda values, x: product(Sparse(values, A.pattern), x), signature="(k),(n)->(m)"
    )
    return one(A.values, x)


def _with_pullback(x: Any, cost: Any, pullback: Callable[[Any, Any], Any], saved: Any) -> Any:
    """A `custom_vjp` may not close over tracers, so those in `saved` are its arguments."""
    if not is_traced(cost):
        return x
    leaves, tree = jax.tree.flatten(saved)
    places = [k for k, leaf in enumerate(leaves) if is_traced(leaf)]
    traced = [without_tangent(leaves[k]) for k in places]
    others, dtype = replaced(leaves, places, [None] * len(places)), cost.dtype

    def backward(traced: list[Array], cotangent: Array) -> tuple[Array, Array, None]:
        gradient = pullback(jax.tree.unflatten(tree, replaced(others, places, traced)), cotangent)
        return cotangent, gradient.astype(dtype), None

    attached = jax.custom_vjp(lambda x, cost, traced: x)
    attached.defvjp(lambda x, cost, traced: (x, traced), backward)
    return attached(x, cost, traced)


def library_for(lp: LP) -> Library:
    require_lp(lp)
    dtype = lp.c.dtype
    return Library(
        xp=jnp,
        array=lambda name, value: as_array(name, value, dtype),
        frozen=without_tangent,
        decide=_decide,
        product=_product,
        on_host=known_value,
        with_pullback=_with_pullback,
    )


def normal_noise(key: Array) -> Noise:
    return lambda like, shape: jax.random.normal(key, shape, jnp.result_type(like))
