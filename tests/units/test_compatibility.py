"""Programs and pickles from earlier releases keep working."""

import dataclasses
import inspect
import json
import pickle
import pickletools

import jax
import numpy as np
import pytest
from support import ROOT

import jaxlp
from jaxlp._cli.main import _parser

RELEASED = json.loads((ROOT / "tests/data/interface-0.1.0.json").read_text())


def parameters(function):
    return [
        [p.name, p.kind.name, repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def named(path):
    value = jaxlp
    for part in path.split("."):
        value = getattr(value, part)
    return value


@pytest.mark.parametrize("name", RELEASED["parameters"])
def test_arguments(name):
    old, new = RELEASED["parameters"][name], parameters(named(name))
    required = {name: default for name, _, default in old if "empty" in default}
    new = [[name, kind, required.get(name, default)] for name, kind, default in new]  # may gain one
    assert all(parameter in new for parameter in old)
    positional = [p for p in old if p[1] == "POSITIONAL_OR_KEYWORD"]
    assert new[: len(positional)] == positional
    assert all("empty" not in default for *_, default in (p for p in new if p not in old))


def test_members_statuses_and_flags():
    for name, members in RELEASED["members"].items():
        kind = named(name)
        fields = (
            [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
        )
        assert set(members) <= {*vars(kind), *dir(kind), *fields}, name
    assert RELEASED["statuses"].items() <= {s.name: s.value for s in jaxlp.Status}.items()
    commands = _parser()._subparsers._group_actions[0].choices
    for command, flags in RELEASED["flags"].items():
        assert set(flags) <= set(commands[command]._option_string_actions)


def test_pickles_of_version_1():
    dense, sparse, solution, batch = pickle.loads(
        (ROOT / "tests/data/version-1.pickle").read_bytes()
    )
    for lp in (dense, sparse):
        assert (
            lp.maximize and jaxlp.solve(lp, init=solution).fun == pytest.approx(solution.fun) == 9
        )
    np.testing.assert_allclose(solution.x, [2, 1])
    assert batch.summary() == "1 OPTIMAL, 1 INFEASIBLE" and batch[1].certificate.u_ub.any()
    assert batch.vertex.shape == (2,) and len(jax.tree.leaves(batch)) == 14


def test_new_pickles_name_only_the_modules_that_old_ones_do():
    stored = pickle.loads((ROOT / "tests/data/version-1.pickle").read_bytes())
    words = {
        word for _, word, _ in pickletools.genops(pickle.dumps(stored)) if isinstance(word, str)
    }
    assert {w for w in words if w.startswith("jaxlp")} == {
        "jaxlp._problem",
        "jaxlp._solution",
        "jaxlp._sparse",
    }


def test_pickles_of_version_2():
    lp, solution, batch, result = pickle.loads((ROOT / "tests/data/version-2.pickle").read_bytes())
    assert (
        solution.basis is None
        and solution.vertex
        and batch[0].basis is None
        and result.basis is None
    )
    assert jaxlp.solve(lp, init=solution).fun == pytest.approx(solution.fun) == 9
    assert batch.summary() == "1 OPTIMAL, 1 INFEASIBLE" and result.slack.tolist() == [0, 0]


def test_pickles_of_version_3():
    lp, solution, batch, result = pickle.loads((ROOT / "tests/data/version-3.pickle").read_bytes())
    assert solution.basis.tolist() == [1, 1, 2, 2] and solution.tier is batch[0].tier is None
    assert jaxlp.solve(lp, init=solution).fun == pytest.approx(solution.fun) == 9
    assert batch.summary() == "1 OPTIMAL, 1 INFEASIBLE" and result.slack.tolist() == [0, 0]


def test_pickles_of_version_4():
    lp, solution, batch, result = pickle.loads((ROOT / "tests/data/version-4.pickle").read_bytes())
    assert solution.basis.tolist() == [1, 1, 2, 2] and solution.tier == jaxlp.Tier.QUICK
    assert jaxlp.solve(lp, init=solution).fun == pytest.approx(solution.fun) == 8
    assert batch.summary() == "1 OPTIMAL, 1 INFEASIBLE" and result.slack.tolist() == [0, 0]
