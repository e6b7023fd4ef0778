"""A frozen `LP` in a module is not trained, and not saved with the weights."""

import copy
import pickle

import equinox as eqx
import jax
import numpy as np
import optax
import pytest
import scipy.sparse
from flax import nnx, serialization

import jaxlp

FEATURES = np.random.default_rng(0).normal(size=(4, 3))


def shares(**changes):
    arrays = {"A_eq": scipy.sparse.csr_array([[1.0, 1]]), "b_eq": [1], "upper": 1} | changes
    return jaxlp.LP([1, 2], **arrays)


def loss(model):
    return ((model(FEATURES)[:, 0] - 0.8) ** 2).mean()


def test_it_has_no_leaves_and_compares_by_value():
    frozen = shares().frozen()
    assert not jax.tree.leaves(frozen) and isinstance(frozen, jaxlp.LP)
    for same in (shares().frozen(), pickle.loads(pickle.dumps(frozen)), copy.deepcopy(frozen)):
        assert same == frozen and hash(same) == hash(frozen) and not jax.tree.leaves(same)
    assert frozen not in (shares(upper=2).frozen(), shares(maximize=True).frozen())
    assert len(jax.tree.leaves(frozen.replace())) == len(jax.tree.leaves(shares())) > 0
    with pytest.raises(ValueError, match="freeze it outside jit"):
        jax.jit(jaxlp.LP.frozen)(shares())


def test_it_serves_wherever_an_lp_does(tmp_path):
    frozen, other = shares().frozen(), shares(b_eq=[1.5]).frozen()
    assert [float(s.fun) for s in jaxlp.solve_batch([frozen, other])] == [1, 2]
    assert jax.jit(jaxlp.solve)(other).fun == 2 and jaxlp.solve_soft(other, 1.5).fun == 1.75
    assert jaxlp.losses.regret(np.array([2.0, 1]), frozen) == 1
    jaxlp.write(other, tmp_path / "model.mps")
    assert jaxlp.read(tmp_path / "model.mps").b_eq == 1.5


class InEquinox(eqx.Module):
    costs: eqx.nn.Linear
    lp: jaxlp.LP

    def __call__(self, features):
        return jaxlp.solve_batch(self.lp.replace(c=jax.vmap(self.costs)(features)), smoothing=0.1).x


def test_equinox_trains_saves_and_restores(tmp_path):
    def made(seed):
        return InEquinox(eqx.nn.Linear(3, 2, key=jax.random.key(seed)), shares().frozen())

    model, optimiser = made(0), optax.adamw(0.05, weight_decay=0.1)

    @eqx.filter_jit
    def step(model, state):
        updates, state = optimiser.update(eqx.filter_grad(loss)(model), state, model)
        return eqx.apply_updates(model, updates), state

    state = optimiser.init(model)
    for _ in range(40):
        model, state = step(model, state)
    assert loss(model) < 0.1 * loss(made(0)) and model.lp == shares().frozen()
    eqx.tree_serialise_leaves(tmp_path / "model.eqx", model)
    assert loss(eqx.tree_deserialise_leaves(tmp_path / "model.eqx", made(1))) == loss(model)


class InFlax(nnx.Module):
    def __init__(self, seed):
        self.costs, self.lp = nnx.Linear(3, 2, rngs=nnx.Rngs(seed)), shares().frozen()

    def __call__(self, features):
        return jaxlp.solve_batch(self.lp.replace(c=self.costs(features)), smoothing=0.1).x


def test_flax_trains_saves_and_restores():
    model = InFlax(0)
    optimiser = nnx.Optimizer(model, optax.adamw(0.05, weight_decay=0.1), wrt=nnx.Param)
    step = nnx.jit(lambda model, optimiser: optimiser.update(model, nnx.grad(loss)(model)))
    for _ in range(60):
        step(model, optimiser)
    assert loss(model) < 0.1 * loss(InFlax(0)) and model.lp == shares().frozen()
    saved = serialization.msgpack_serialize(nnx.to_pure_dict(nnx.state(model)))
    structure, state = nnx.split(InFlax(1))
    nnx.replace_by_pure_dict(state, serialization.msgpack_restore(saved))
    assert loss(nnx.merge(structure, state)) == loss(model)
