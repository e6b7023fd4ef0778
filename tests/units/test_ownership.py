"""An `LP` does not change when the caller's arrays do, and copies nothing that it need not."""

import pickle

import jax
import numpy as np
import pytest
import scipy.sparse
from problems import standard

import jaxlp
from jaxlp import LP
from jaxlp._problem import Data


class _Table:
    """As a DataFrame does, it hands out a read-only view of memory that it may write to."""

    def __init__(self, values):
        self.values = values

    def __array__(self, dtype=None, copy=None):
        view = self.values.view()
        view.flags.writeable = False
        return view


def entries(lp):
    return [np.array(leaf) for leaf in jax.tree.leaves(lp)]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    "wrapped", [np.asarray, _Table, lambda a: np.broadcast_to(a, (5, *a.shape)), lambda a: a[...]]
)
def test_a_refilled_buffer_changes_nothing(dtype, wrapped):
    shapes = ((3,), (2, 3), (2,), (1, 3), (1,), (1,), (3,), (3,), ())
    buffers = dict(zip(Data._fields, (np.ones(shape, dtype) for shape in shapes), strict=True))
    given = {name: wrapped(buffer) for name, buffer in buffers.items()}
    problems = [LP(**given), LP([0, 0, 0]).replace(**given)]
    for buffer in buffers.values():
        buffer[...] = 7
    assert all((array == 1).all() for array in entries(problems))
    with pytest.raises(ValueError, match="read-only"):
        problems[0].c[..., 0] = 2


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "dia", "bsr"])
def test_nor_does_a_sparse_matrix(layout):
    A = scipy.sparse.eye_array(3, format=layout)
    lp = LP(np.ones(3), A_eq=A, b_eq=np.ones(3))
    A.data[...] = 7
    np.testing.assert_array_equal(lp.A_eq.toarray(), np.eye(3))


def test_what_is_spared_the_copy(tmp_path):
    fixed, mapped = np.ones((4, 3)), np.memmap(tmp_path / "b", float, "w+", shape=(4, 1))
    fixed.flags.writeable = False
    lp = LP(fixed, A_eq=np.ones((1, 3)), b_eq=mapped[:], upper=np.broadcast_to(np.ones(3), (4, 3)))
    assert np.shares_memory(lp.c, fixed) and np.shares_memory(lp.b_eq, mapped)
    assert mapped.flags.writeable and lp.upper.strides[0] == 0
    for old in (lp, pickle.loads(pickle.dumps(lp, protocol=4))):
        new = old.replace(offset=1)
        assert all(getattr(new, name) is getattr(old, name) for name in ("c", "A_eq", "b_eq"))


@pytest.mark.parametrize("name", ["b_eq", "A_eq"])
def test_a_matrix_that_changes_before_the_backward_pass(name):
    p = standard(0)

    def gradient(spoils):
        own = {key: np.array(value) for key, value in p.items()}
        x, pullback = jax.vjp(lambda a: jaxlp.solve(LP(**own | {name: a})).x, own[name])
        own["A_eq"] *= 3 if spoils else 1
        return pullback(np.arange(len(x), dtype=float))[0]

    assert gradient(False).any()
    np.testing.assert_array_equal(gradient(True), gradient(False))
