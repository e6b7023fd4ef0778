"""What the benchmarks differentiate: Σx², in some of a batch's arrays."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxlp
from benchmarks.problems.families import Batch

MOVING = {
    "varying": None,  # whatever differs along the batch
    "b": ("b_eq", "b_ub", "b_lb"),
    "bounds": ("lower", "upper"),
    "A": ("A_eq", "A_ub"),
}


def moving(batch: Batch, of: str) -> dict[str, Any]:
    """The arrays by name, and of a sparse matrix its values."""
    lp = jaxlp.LP(**batch.shared, **batch.varying)
    given = {name: getattr(lp, name) for name in MOVING[of] or batch.varying}
    return {
        name: jnp.asarray(a.tocoo().data if scipy.sparse.issparse(a) else a)
        for name, a in given.items()
        if a is not None
    }


def squares(lp: jaxlp.LP, point: dict[str, Any], **options: Any) -> tuple[jax.Array, jax.Array]:
    """Σx² over the optimal instances, and the statuses."""

    def array(name: str) -> Any:
        if not scipy.sparse.issparse(old := getattr(lp, name)):
            return point[name]
        return BCOO((point[name], jnp.stack(old.tocoo().coords, axis=1)), shape=old.shape)

    found = jaxlp.solve_batch(lp.replace(**{name: array(name) for name in point}), **options)
    return (jnp.where(found.success[:, None], found.x, 0) ** 2).sum(), found.status
