"""`solve` on tensors."""

from __future__ import annotations

import copy
import functools
import inspect
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import numpy as np
import scipy.sparse
import torch
from torch.utils import _pytree

from jaxlp._batch.batch import solve_any, solve_batch
from jaxlp._batch.precompile import precompile as precompile_for_jax
from jaxlp._batch.pullback import PLAIN_OPTIONS, solve_with_pullback
from jaxlp._derivatives.rule import DIFFERENTIABLE
from jaxlp._modelling.soft import solve_at_penalty
from jaxlp._ownership import is_spared, owned
from jaxlp._primitives.linear import replaced
from jaxlp._problem import LP, lp_that_may_fail
from jaxlp._solution import Certificate, SoftSolution, Solution
from jaxlp._solve.options import named_options
from jaxlp._sparse import Pattern, Sparse
from jaxlp.torch._bridge import Operation, apply, jax_device_for, on_cpu

S = TypeVar("S", bound=Solution)
_LP_ARGUMENTS = frozenset(inspect.signature(LP).parameters)
_BATCH_OPTIONS = frozenset(inspect.signature(solve_batch).parameters) - {"lp", "solve_options"}
_OTHER_FIELDS = ("status", "nit", "primal_residual", "dual_residual", "gap", "vertex", "tier")


def _with_static_pattern(value: Any) -> Any:
    if not isinstance(value, torch.Tensor) or value.layout == torch.strided:
        return value
    entries = value.to_sparse().coalesce()
    if entries.ndim != 2 or entries.dense_dim():
        return entries.to_dense()
    return Sparse(entries.values(), Pattern(*entries.indices().tolist(), tuple(entries.shape)))  # type: ignore[call-arg]


def own_copy(leaf: Any) -> Any:
    """The backward pass must see what the forward one did, though a buffer is reused in between."""
    if type(leaf) is np.ndarray or is_spared(leaf):
        return owned(leaf, leaf)
    is_mutable = scipy.sparse.issparse(leaf) or (
        hasattr(leaf, "__array__") and not isinstance(leaf, torch.Tensor | jax.Array)
    )
    return copy.deepcopy(leaf) if is_mutable else leaf


def check_options(options: dict[str, Any]) -> None:
    named_options({name: value for name, value in options.items() if name not in _BATCH_OPTIONS})


def register_for_torch_func(kind: type) -> None:
    """Lets `torch.func` see the tensors in a dataclass. It takes None for no tensor."""

    def flatten(result: Any) -> tuple[list[Any], Any]:
        fields = {name: value for name, value in vars(result).items() if value is not None}
        return list(fields.values()), tuple(fields)

    if kind not in _pytree.SUPPORTED_NODES:
        _pytree.register_pytree_node(
            kind, flatten, lambda values, names: kind(**dict(zip(names, values, strict=True)))
        )


register_for_torch_func(Solution)
register_for_torch_func(SoftSolution)
register_for_torch_func(Certificate)
# A compiled training step may call these too, and `torch.compile` cannot follow JAX's pytrees.
for _kind, _names in (
    (LP, ("__init__", "__getitem__", "replace")),
    (Solution, ("__getitem__", "status_counts", "summary")),
):
    for _name in _names:
        setattr(_kind, _name, torch.compiler.disable(getattr(_kind, _name)))
LP.batch_shape = property(torch.compiler.disable(vars(LP)["batch_shape"].fget))  # type: ignore[assignment, method-assign]


def result_type(tensors: list[torch.Tensor]) -> tuple[torch.dtype, torch.device]:
    """As in PyTorch's own operations, a scalar tensor has a say only if all are scalars.

    Under autocast the result is at least float32, as that of `torch.linalg.solve` is.
    """
    tensors = [t for t in tensors if t.ndim] or tensors
    dtypes = [t.dtype for t in tensors if t.is_floating_point()] or [torch.get_default_dtype()]
    device = tensors[0].device if tensors else torch.device("cpu")
    dtypes += [torch.float32] * torch.is_autocast_enabled(device.type)
    return functools.reduce(torch.promote_types, dtypes), device


def _fields(found: Solution, differentiable: Sequence[str]) -> list[Any]:
    fields = (getattr(found, name) for name in (*differentiable, *_OTHER_FIELDS))
    return [*fields, *jax.tree.leaves((found.certificate, found.basis))]


@torch.compiler.disable
def solve(c: Any, **arguments: Any) -> Solution:
    """Solves an LP, or a batch of them, and returns a `Solution` of tensors.

    It takes the arguments of `LP`, or an `LP` in place of `c`, and the options of `solve_batch`.
    Any array may be a tensor, and may have leading batch axes. `x`, `fun`, `u_eq`, `u_ub` and `v`
    have gradients in each of them. A NaN in a tensor gives its instance the status INVALID_INPUT.
    The results have the tensors' dtype, or under autocast at least float32. They are solved on the
    tensors' device where JAX has it, and pass through the host on the way.

    Args:
        c: the costs, or an `LP`.
        **arguments: the other arrays of the problem, and the options.

    Returns:
        A `Solution` of tensors.

    Example:
        >>> costs = torch.tensor([3.0, 1.0], dtype=torch.float64)
        >>> jaxlp.torch.solve(costs, A_eq=[[1, 1]], b_eq=[1]).x.tolist()
        [0.0, 1.0]
    """
    return _on_tensors(c, arguments, Solution)


@torch.compiler.disable
def solve_soft(c: Any, penalty: Any, **arguments: Any) -> SoftSolution:
    """`jaxlp.solve_soft` on tensors: as `solve`, but a row may be broken at a price.

    Args:
        c: the costs, or an `LP`.
        penalty: as for `jaxlp.solve_soft`. It may hold tensors, which get gradients.
        **arguments: the other arrays of the problem, and the options.

    Returns:
        A `SoftSolution` of tensors.

    Example:
        >>> demand = torch.tensor([3.0], dtype=torch.float64)
        >>> soft = jaxlp.torch.solve_soft([1, 2], 10, A_eq=[[1, 1]], b_eq=demand, upper=1)
        >>> soft.violation_eq.tolist()
        [-1.0]
    """
    return _on_tensors(c, arguments | {"penalty": penalty}, SoftSolution)


def _on_tensors(c: Any, arguments: dict[str, Any], kind: type[S]) -> S:
    is_soft = kind is SoftSolution
    differentiable = (*DIFFERENTIABLE, *("violation_eq", "violation_ub") * is_soft)
    first = c._data._asdict() | {"maximize": c.maximize} if isinstance(c, LP) else {"c": c}
    given = {name: _with_static_pattern(value) for name, value in (first | arguments).items()}
    if "init" in given:
        given["init"] = jax.tree.map(
            lambda a: a.detach() if torch.is_tensor(a) else a, given["init"]
        )
    problem = {name: given.pop(name) for name in _LP_ARGUMENTS & given.keys()}
    leaves, tree = jax.tree.flatten((problem, given))
    places = [k for k, leaf in enumerate(leaves) if isinstance(leaf, torch.Tensor)]
    tensors = [leaves[k] for k in places]
    penalties = [a for a in jax.tree.leaves(given.get("penalty")) if torch.is_tensor(a)]
    dtype, device = result_type(
        [a for a in jax.tree.leaves(problem) if isinstance(a, torch.Tensor)] or penalties
    )
    others = [None if k in places else own_copy(leaf) for k, leaf in enumerate(leaves)]

    of_tensors = {
        name for name in problem if any(map(torch.is_tensor, jax.tree.leaves(problem[name])))
    }

    def call_of(arrays: Sequence[Any]) -> tuple[LP, dict[str, Any]]:
        problem, options = jax.tree.unflatten(tree, replaced(others, places, arrays))
        return lp_that_may_fail(problem, of_tensors), options

    def function(*arrays: Any) -> list[Any]:
        lp, options = call_of(arrays)
        if is_soft:
            found = solve_at_penalty(lp, options.pop("penalty"), options, bool(penalties))
        else:
            found = solve_any(lp, options)
        return _fields(found, differentiable)

    def shortcut(arrays: Sequence[Any], moving: Sequence[int]) -> tuple[list[Any], Any]:
        found, pullback = solve_with_pullback(
            lambda *values: call_of(replaced(arrays, moving, values)), *(arrays[k] for k in moving)
        )
        return _fields(found, differentiable), pullback

    plain = given.keys() <= PLAIN_OPTIONS
    operation = Operation(function, len(differentiable), device, shortcut if plain else None)
    results = apply(operation, *map(on_cpu, tensors))
    if (device.type, dtype) != ("cpu", results[0].dtype):
        results = tuple(r.to(device, dtype if r.is_floating_point() else r.dtype) for r in results)
    found = iter(results)
    named: dict[str, Any] = dict(zip((*differentiable, *_OTHER_FIELDS), found, strict=False))
    return kind(
        **named,
        certificate=Certificate(next(found), next(found), next(found)),
        basis=next(found, None),
    )


@torch.compiler.disable
def precompile(
    lp: LP,
    gradients: bool | str | Sequence[str] = False,
    *,
    device: torch.device | str | None = None,
    **options: Any,
) -> None:
    """`jaxlp.precompile` for calls from PyTorch. Give `lp`'s arrays the dtypes of the tensors.

    Args:
        lp, gradients, **options: as for `jaxlp.precompile`.
        device: that of the tensors to come; by default, PyTorch's default one.

    Returns:
        Nothing.

    Example:
        >>> lp = jaxlp.LP([1, 2], A_eq=[[1, 1]], b_eq=[1])
        >>> batch = lp.replace(c=[[1, 2], [4, 3]])
        >>> jaxlp.torch.precompile(batch, careful=False, share_basis=False)
    """
    device = torch.get_default_device() if device is None else torch.device(device)
    with jax.enable_x64(True), jax.default_device(jax_device_for(device)):  # as in every call
        precompile_for_jax(lp, gradients, **options)


def sparse_product(linear: Any, vectors: torch.Tensor, values: Any = None) -> torch.Tensor:
    """A matrix in COO form, or its pattern with `values`, times vectors along the last axis."""
    rows, columns = (
        torch.as_tensor(np.asarray(i, np.int64), device=vectors.device)
        for i in (linear.row, linear.col)
    )
    values = (
        torch.tensor(linear.data, dtype=vectors.dtype, device=vectors.device)
        if values is None
        else values
    )
    terms = values * vectors.index_select(-1, columns)
    return terms.new_zeros((*terms.shape[:-1], linear.shape[0])).index_add(-1, rows, terms)
