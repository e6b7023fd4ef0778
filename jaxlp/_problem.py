"""The linear program that users hand in."""

from __future__ import annotations

import contextvars
from collections.abc import Container
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlp._inputs import (
    as_array,
    as_matrix,
    batch_indexer,
    common_float,
    is_traced,
    on_host,
    public_matrix,
    reject_nan,
)
from jaxlp._ownership import owned, sealed
from jaxlp._runtime.axes import SYMBOLIC_SHAPE
from jaxlp._sparse import Sparse

_RANKS = (1, 2, 1, 2, 1, 1, 1, 1, 0)  # of the fields of `Data`, in one instance
_unchecked: contextvars.ContextVar[Container[str]] = contextvars.ContextVar("unchecked", default=())


class Data(NamedTuple):
    """The arrays of an `LP`. An absent block is None."""

    c: Any
    A_eq: Any
    b_eq: Any
    A_ub: Any
    b_ub: Any
    b_lb: Any
    lower: Any
    upper: Any
    offset: Any

    def leaf_ranks(self) -> Data:
        """The same tree, holding the number of axes that each leaf has in one instance."""

        def leaves(field: Any, rank: int) -> Any:
            return jax.tree.map(lambda _: 1 if isinstance(field, Sparse) else rank, field)

        return Data._make(map(leaves, self, _RANKS))

    @property
    def equalities(self) -> int:
        return 0 if self.A_eq is None else self.A_eq.shape[-2]

    @property
    def inequalities(self) -> int:
        return 0 if self.A_ub is None else self.A_ub.shape[-2]


def _field(name: str, doc: str) -> Any:
    return property(lambda self: public_matrix(getattr(self._data, name)), doc=doc)


@jax.tree_util.register_pytree_with_keys_class
class LP:
    """min cᵀx + offset subject to A_eq x = b_eq, b_lb ≤ A_ub x ≤ b_ub, lower ≤ x ≤ upper.

    An immutable pytree, which can be built from traced arrays. Lists, NumPy and JAX arrays work
    everywhere; a matrix may also be SciPy sparse or `BCOO`. `lower` and `upper` may be scalars, and
    ±inf is no bound. Any array may have leading batch axes, for `solve_batch`.

    It keeps read-only copies of NumPy and SciPy arrays. An array that is read-only already, or
    memory-mapped, is kept as it is, and must not change afterwards.

    Raises:
        ValueError: for mismatched shapes, a matrix with no right-hand side, or a concrete NaN.
    """

    __slots__ = ("_data", "_maximize")

    c = _field("c", "Costs, of shape (n,).")
    A_eq = _field("A_eq", "Equality rows, of shape (m_eq, n), or None.")
    b_eq = _field("b_eq", "Right-hand sides of `A_eq`, or None.")
    A_ub = _field("A_ub", "Inequality rows, of shape (m_ub, n), or None.")
    b_ub = _field("b_ub", "Upper limits on `A_ub @ x`, or None.")
    b_lb = _field("b_lb", "Lower limits on `A_ub @ x`, or None.")
    lower = _field("lower", "Lower bounds on x, of shape (n,).")
    upper = _field("upper", "Upper bounds on x, of shape (n,).")
    offset = _field("offset", "The objective's constant term.")

    def __init__(
        self,
        c: Any,
        *,
        A_eq: Any = None,
        b_eq: Any = None,
        A_ub: Any = None,
        b_ub: Any = None,
        b_lb: Any = None,
        lower: Any = 0.0,
        upper: Any = np.inf,
        offset: Any = 0.0,
        maximize: bool = False,
    ) -> None:
        given = Data(c, A_eq, b_eq, A_ub, b_ub, b_lb, lower, upper, offset)
        self._maximize = _sense(maximize)
        self._data = Data._make(map(owned, _validated(given), given))

    @property
    def maximize(self) -> bool:
        """Whether the objective is maximised."""
        return self._maximize

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of all arrays, broadcast together; () for one problem."""
        return _batch_shape(self._data)

    def replace(self, **changes: Any) -> LP:
        """A copy with some of the constructor's arguments changed."""
        maximize = _sense(changes.pop("maximize", self._maximize))
        for name in changes.keys() - Data._fields:
            raise TypeError(f"replace got the argument {name!r}, which LP does not take")
        data = _validated(self._data._replace(**changes))
        own = {name: owned(getattr(data, name), given) for name, given in changes.items()}
        return LP.tree_unflatten(maximize, data._replace(**own))

    def frozen(self) -> LP:
        """The same problem as a pytree with no leaves, for a field of a Flax or Equinox module.

        No optimiser or checkpoint then sees its arrays. It is hashable, and compares by value. Its
        `replace` gives an ordinary `LP`.
        """
        if is_traced(self):
            raise ValueError("this LP is traced; freeze it outside jit, vmap and grad")
        return _FrozenLP(self)

    def __getitem__(self, index: Any) -> LP:
        """The chosen instances of a batch, by any NumPy index into its axes."""
        batch, indexed = self.batch_shape, batch_indexer("LP", self.batch_shape, index)

        def chosen(array: Any, rank: int) -> Any:
            if array.ndim == rank:
                return array
            library = np if isinstance(array, np.ndarray) else jnp
            part = indexed(library.broadcast_to(array, (*batch, *array.shape[array.ndim - rank :])))
            return sealed(part) if isinstance(part, np.ndarray) else part

        return LP.tree_unflatten(
            self._maximize, jax.tree.map(chosen, self._data, self._data.leaf_ranks())
        )

    def __repr__(self) -> str:
        data = self._data
        if not all(hasattr(leaf, "shape") for leaf in jax.tree.leaves(data)) or data.c is None:
            return f"LP({data})"
        batch = f", batch {self.batch_shape}" if self.batch_shape else ""
        return (
            f"LP({'max' if self.maximize else 'min'}, {data.c.shape[-1]} variables, "
            f"{data.equalities} equalities, {data.inequalities} inequalities{batch})"
        )

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], bool]:
        """The pytree protocol."""
        keys = map(jax.tree_util.GetAttrKey, Data._fields)
        return list(zip(keys, self._data, strict=True)), self._maximize

    @classmethod
    def tree_unflatten(cls, maximize: bool, fields: Any) -> LP:
        """The pytree protocol. JAX passes placeholders here, so nothing is checked."""
        lp = object.__new__(cls)
        lp._data, lp._maximize = Data(*fields), maximize
        return lp


@jax.tree_util.register_static
class _FrozenLP(LP):
    __slots__ = ("_hash",)

    def __init__(self, lp: LP) -> None:
        self._maximize = lp.maximize
        self._data = jax.tree.map(lambda a: sealed(np.array(on_host(a))), lp._data)
        self._hash = hash(self._contents())

    def _contents(self) -> tuple[Any, ...]:
        arrays, layout = jax.tree.flatten(self._data)
        return self._maximize, layout, *((a.dtype, a.shape, a.tobytes()) for a in arrays)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, _FrozenLP) and self._contents() == other._contents()
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process hashes bytes differently."""
        return LP.frozen, (thawed(self),)


def thawed(lp: LP) -> LP:
    """With its arrays for leaves, whether or not it is frozen."""
    return LP.tree_unflatten(lp.maximize, lp._data)


def lp_that_may_fail(arguments: dict[str, Any], unchecked: Container[str]) -> LP:
    """`LP(**arguments)`, in whose `unchecked` arrays a NaN fails its instance, as if traced."""
    setting = _unchecked.set(unchecked)
    try:
        return LP(**arguments)
    finally:
        _unchecked.reset(setting)


def with_costs(lp: LP, c: Any) -> LP:
    """For a floating array of the right length, in which a NaN fails its instance, as if traced."""
    data = lp._data._replace(c=c)
    _batch_shape(data)
    return LP.tree_unflatten(lp.maximize, data)


def require_lp(lp: Any) -> None:
    if not isinstance(lp, LP):
        raise TypeError(
            f"lp must be a jaxlp.LP, but is {type(lp).__name__}; for arrays use linprog"
        )


def _sense(maximize: Any) -> bool:
    if not isinstance(maximize, bool | np.bool_):
        raise ValueError(f"maximize must be a Python bool, but is {maximize!r}")
    return bool(maximize)


def _validated(given: Data) -> Data:
    dtype = common_float(v.values if isinstance(v, Sparse) else v for v in given)
    c = as_array("c", given.c, dtype)
    if c.ndim == 0 or c.shape[-1] == 0:
        raise ValueError(
            f"c has shape {c.shape}; expected (n,), one cost for each of n ≥ 1 variables"
        )
    try:
        return _around(c, given, dtype)
    except ValueError as error:
        if c.ndim > 1 and c.shape[-1] == 1 < c.shape[-2]:
            raise ValueError(
                f"c has shape {c.shape}, which is a batch of problems in one variable; "
                f"if it is a column of costs, pass c.ravel(). As it is, {error}"
            ) from None
        raise


def _around(c: Any, given: Data, dtype: np.dtype) -> Data:
    n = c.shape[-1]
    A_eq, (b_eq,) = _rows("A_eq", given.A_eq, {"b_eq": given.b_eq}, n, dtype)
    A_ub, (b_ub, b_lb) = _rows(
        "A_ub", given.A_ub, {"b_ub": given.b_ub, "b_lb": given.b_lb}, n, dtype
    )
    if A_ub is not None and b_ub is None:
        b_ub = np.full(A_ub.shape[-2], np.inf, dtype)
    lower = _bound("lower", -np.inf if given.lower is None else given.lower, n, dtype)
    upper = _bound("upper", np.inf if given.upper is None else given.upper, n, dtype)
    offset = as_array("offset", given.offset, dtype)

    data = Data(c, A_eq, b_eq, A_ub, b_ub, b_lb, lower, upper, offset)
    for name, value in data._asdict().items():
        if name not in _unchecked.get():
            reject_nan(name, value, allow_inf=name not in ("c", "A_eq", "A_ub", "offset"))
    _batch_shape(data)
    return data


def _rows(
    name: str, matrix: Any, limits: dict[str, Any], n: int, dtype: np.dtype
) -> tuple[Any, list[Any]]:
    given = {key: as_array(key, value, dtype) for key, value in limits.items() if value is not None}
    if matrix is None:
        for key, value in given.items():
            if value.size:
                raise ValueError(f"{key} was given without {name}; expected both or neither")
        return None, [None] * len(limits)
    matrix = as_matrix(name, matrix, dtype)
    if matrix.shape in ((0,), (0, 0)):
        matrix = np.zeros((0, n), dtype)
    if len(matrix.shape) < 2 or matrix.shape[-1] != n:
        raise ValueError(
            f"{name} has shape {matrix.shape}; expected (rows, {n}), one column for each entry of c"
        )
    if not given:
        raise ValueError(f"{name} was given without its right-hand side {' or '.join(limits)}")
    m = matrix.shape[-2]
    for key, value in given.items():
        if value.ndim == 0 and (m == 1 or key == "b_lb"):
            given[key] = _repeated(value, m)
        elif value.ndim == 0 or value.shape[-1] != m:
            raise ValueError(
                f"{key} has shape {value.shape}; expected ({m},), one entry for each row of {name}"
            )
    return matrix, [given.get(key) for key in limits]


def _bound(name: str, value: Any, n: int, dtype: np.dtype) -> Any:
    bound = as_array(name, value, dtype)
    if bound.ndim == 0 or (bound.ndim > 1 and bound.shape[-1] == 1):
        return _repeated(bound, n)
    if bound.shape[-1] != n:
        raise ValueError(f"{name} has shape {bound.shape}; expected a scalar or ({n},), as c has")
    return bound


def _repeated(value: Any, length: int) -> Any:
    shape = (*value.shape[:-1], length)
    if is_traced(value):
        return jnp.broadcast_to(value, shape)
    return np.broadcast_to(value, shape) if value.ndim else np.full(shape, value)


def leading_axes(data: Data) -> dict[str, tuple[int, ...]]:
    """The batch axes of each array that has some."""
    axes = {}
    for name, field, rank in zip(Data._fields, data, _RANKS, strict=True):
        if isinstance(field, Sparse):
            field, rank = field.values, 1
        if getattr(field, "ndim", 0) > rank:
            axes[name] = field.shape[: field.ndim - rank]
    return axes


def matrix_varies(data: Data) -> bool:
    return bool({"A_eq", "A_ub"} & leading_axes(data).keys())


def _batch_shape(data: Data) -> tuple[int, ...]:
    axes = leading_axes(data)
    if not all(isinstance(size, int) for shape in axes.values() for size in shape):
        raise NotImplementedError(SYMBOLIC_SHAPE)
    try:
        shapes = set(axes.values()) or {()}
        return np.broadcast_shapes(*shapes) if len(shapes) > 1 else shapes.pop()
    except ValueError:
        listed = ", ".join(f"{name} has {shape}" for name, shape in axes.items())
        raise ValueError(f"expected leading batch axes that broadcast, but {listed}") from None
