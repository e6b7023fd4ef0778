"""What the benchmarks differentiate: Σx², in some of a batch's arrays."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxlp
from jaxlp._factor.plan import DENSE_SHARE

MOVING = {
    "varying": None,  # whatever differs along the batch
    "b": ("b_eq", "b_ub", "b_lb"),
    "bounds": ("lower", "upper"),
    "A": ("A_eq", "A_ub"),
}


def _places(array: Any) -> tuple[np.ndarray, ...] | None:
    """The rows and columns of a sparse matrix's entries, or of those that a batch of them uses."""
    if scipy.sparse.issparse(array):
        return array.tocoo().coords
    is_sparse = np.ndim(array) == 3 and (used := np.any(array, axis=0)).mean() < DENSE_SHARE
    return np.nonzero(used) if is_sparse else None


def moving(lp: jaxlp.LP, names: Iterable[str]) -> tuple[dict[str, Any], Callable[..., Any]]:
    """The named arrays, of a sparse matrix its values; and Σx² and the statuses, given those.

    A traced matrix keeps its sparsity only as a BCOO.
    """
    given = {name: a for name in names if (a := getattr(lp, name)) is not None}
    places = {name: at for name, a in given.items() if (at := _places(a)) is not None}
    point = given | {
        name: given[name].tocoo().data if given[name].ndim == 2 else given[name][:, *at]
        for name, at in places.items()
    }

    def matrix(name: str, values: jax.Array) -> BCOO:
        indices = np.expand_dims(np.stack(places[name], axis=1), tuple(range(values.ndim - 1)))
        return BCOO((values, indices), shape=given[name].shape)

    def squares(point: dict[str, Any], **options: Any) -> tuple[jax.Array, jax.Array]:
        arrays = point | {name: matrix(name, point[name]) for name in places}
        found = jaxlp.solve_batch(lp.replace(**arrays), **options)
        return (jnp.where(found.success[:, None], found.x, 0) ** 2).sum(), found.status

    return jax.tree.map(jnp.asarray, point), squares


def direction(lp: jaxlp.LP, point: dict[str, Any], rng: np.random.Generator) -> dict[str, Any]:
    """A random one that keeps dependent rows consistent, since no other has a derivative."""
    along, x = (
        {k: rng.normal(size=a.shape) for k, a in point.items()},
        rng.normal(size=lp.c.shape[-1]),
    )
    if "A_eq" in point:
        along["A_eq"] = np.asarray(point["A_eq"]) * x[(_places(lp.A_eq) or [slice(None)])[-1]]
    if "b_eq" in point and (image := lp.A_eq @ x).ndim <= point["b_eq"].ndim:
        along["b_eq"] = np.broadcast_to(image, point["b_eq"].shape)
    return along
