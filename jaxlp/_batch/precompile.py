"""`precompile`: every program that a shape of problem may need, ahead of its first solve."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxlp._batch.batch import batch_options, solve_with
from jaxlp._derivatives.rule import DIFFERENTIABLE
from jaxlp._derivatives.tangents import COTANGENT_GROUPS
from jaxlp._inputs import is_traced
from jaxlp._problem import LP, Data, leading_axes, require_lp, thawed
from jaxlp._solve.options import Options, prepare
from jaxlp._solve.solve import in_precision, run_job


def precompile(lp: LP, gradients: bool | str | Sequence[str] = False, **options: Any) -> None:
    """Compiles, at full speed, every program that `solve_batch(lp, **options)` may need.

    After it, no such call on a problem of this shape compiles the solver, whatever the batch size
    and whichever tier an instance needs: eager, or jitted on CPU. The programs stay loaded, and go
    to the cache on disk for other processes. Nothing is solved.

    Args:
        lp: a problem like those to come: with batch axes on the same arrays, and with the same
            dtypes, sparsity pattern and kinds of bound.
        gradients: also compile the reverse-mode derivatives. True is for the arrays that have batch
            axes, each alone and all together, or for `c` if none has. Names, such as
            `["c", "A_ub"]`, are for just those arrays together.
        **options: as for `solve_batch`.

    Returns:
        Nothing.

    Example:
        >>> lp = jaxlp.LP([1, 2], A_eq=[[1, 1]], b_eq=[1])
        >>> batch = lp.replace(c=[[1, 2], [4, 3]])
        >>> jaxlp.precompile(batch, careful=False, share_basis=False)
    """
    require_lp(lp)
    if is_traced((lp, options)):
        raise ValueError("precompile was called under jit, vmap or grad; expected concrete arrays")
    checked, differentiated = batch_options(**options), _differentiated(lp, gradients)
    checked = checked._replace(schedule=checked.schedule._replace(only_compiles=True))
    for problem in [lp, *_as_jit_rounds_it(lp)]:
        solve_with(problem, checked)
        if not lp.batch_shape:  # an eager `solve` does not look for a sparse pattern
            in_precision(run_job, prepare(problem, checked))
        for names in differentiated:
            _precompile_gradients(problem, names, checked)


def _as_jit_rounds_it(lp: LP) -> list[LP]:
    """With x64 off, an eager call keeps float64 data, and a jitted one does not."""
    if jax.enable_x64.value or all(a.dtype.itemsize < 8 for a in jax.tree.leaves(lp._data)):
        return []
    return [jax.tree.map(lambda a: a.astype(np.float32), thawed(lp))]


def _differentiated(lp: LP, gradients: Any) -> list[tuple[str, ...]]:
    if isinstance(gradients, bool | np.bool_):
        varying = tuple(leading_axes(lp._data)) or ("c",)
        return [*dict.fromkeys([varying, *zip(varying, strict=True)])] if gradients else []
    present = [name for name in Data._fields if getattr(lp._data, name) is not None]
    names = (gradients,) if isinstance(gradients, str) else gradients
    if not isinstance(names, Sequence) or not all(name in present for name in names):
        raise ValueError(
            f"gradients is {gradients!r}; expected True, False, or some of {', '.join(present)}"
        )
    return [tuple(names)] if names else []


def _precompile_gradients(lp: LP, names: tuple[str, ...], options: Options) -> None:
    for group in COTANGENT_GROUPS:

        def fields(arrays: dict[str, Any], group: tuple[int, ...] = group) -> list[Any]:
            solution = solve_with(lp.replace(**arrays), options)
            return [getattr(solution, DIFFERENTIABLE[k]) for k in group]

        values, pullback = jax.vjp(fields, {name: getattr(lp._data, name) for name in names})
        pullback(values)
