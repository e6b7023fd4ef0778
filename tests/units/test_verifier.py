"""The verifier, on its own: it accepts right answers, and refuses those that are slightly wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jaxlp import LP
from jaxlp._core.exact_step import Candidate
from jaxlp._core.form import Point
from jaxlp._core.rays import farkas_ray, recession_ray
from jaxlp._core.start import completed
from jaxlp._derivatives.centre import AtCentre
from jaxlp._derivatives.optimum import AtOptimum
from jaxlp._derivatives.refinement import TRUSTED
from jaxlp._solve.options import Options, prepare

SLIGHTLY, TRUSTED_ERROR = 1e-6, np.finfo(float).eps ** TRUSTED


def on_one_lane(check, lp, *arrays, smoothing=None):
    """`check(task, *arrays)`, compiled once for each check and shape."""
    job = prepare(lp, Options(smoothing=smoothing))
    laned = jax.tree.map(lambda a: np.asarray(a)[..., None], (job.operands, arrays))
    return jax.tree.map(lambda a: a[..., 0].item(), _checked(check, job.kernel, *laned))


def _checked(check, kernel, operands, arrays):
    return check(kernel.task(operands, 1, thorough=True), *arrays)


_checked = jax.jit(_checked, static_argnums=(0, 1))


def optimum(task, x, u):
    z, no = completed(task.form, x), jnp.zeros(1, bool)
    verdict = task.goal.judge(task.standard, Candidate(z, u, (z == 0).astype("int8"), no, no), None)
    return verdict.error <= 1, verdict.sharp


def judged(dx, du, row_unit=1.0, cost_unit=1.0):
    """The last variable is free, and the last row is slack."""
    lp = LP(
        cost_unit * np.array([-3, -2, 1, 0.5]),
        A_eq=row_unit * np.array([[0, 0, 1, -1.0]]),
        b_eq=[row_unit],
        A_ub=[[1, 2, 0, 0], [3, 1, 0, 0], [1, 1, 0, 0]],
        b_ub=[4, 7, 10],
        lower=[0, 0, 0, -np.inf],
    )
    x, u = np.array([2, 1, 0, -1.0]) + dx, cost_unit * (np.array([-0.5, -0.6, -0.8, 0]) + du)
    return on_one_lane(optimum, lp, x, u / [row_unit, 1, 1, 1])


WRONG_OPTIMA = {
    "an equality is broken": ([0, 0, 0, 1], 0),
    "an inequality is broken": ([2, -3, 0, 0], 0),
    "a bound is broken": ([0, 0, -1, -1], 0),
    "a priced row is slack": ([-1, 0, 0, 0], 0),
    "a priced variable is off its bound": ([0, 0, 1, 1], 0),
    "a free variable has a price": (0, [1, 0, 0, 0]),
    "a basic variable has a price": (0, [0, -1, 0, 0]),
    "a slack row has a price": (0, [0, 2, 1, -5]),
    "a dual has the wrong sign": (0, [0, -2, -1, 5]),
    "x has a NaN": ([np.nan, 0, 0, 0], 0),
    "u has a NaN": (0, [0, 0, 0, np.nan]),
}
UNITS = [{}, {"row_unit": 1e-10}, {"row_unit": 1e10}, {"cost_unit": 1e-10}]


@pytest.mark.parametrize("units", UNITS, ids=str)
def test_an_exact_optimum_is_sharp(units):
    assert judged(0, 0, **units) == (True, True)


@pytest.mark.parametrize("units", UNITS, ids=str)
@pytest.mark.parametrize("fault", WRONG_OPTIMA)
def test_a_wrong_optimum_fails_in_any_units(fault, units):
    dx, du = (SLIGHTLY * np.array(change) for change in WRONG_OPTIMA[fault])
    assert judged(dx, du, **units) == (False, False)


@pytest.mark.parametrize("fault", ["an equality is broken", "a basic variable has a price"])
def test_an_error_within_the_tolerance_passes_but_is_not_sharp(fault):
    assert judged(*(1e-10 * np.array(change) for change in WRONG_OPTIMA[fault])) == (True, False)


def centre(task, x, u, v):
    no, point = jnp.zeros(1, bool), Point(x, u, (x,), (v,))
    return task.goal.judge(task.standard, Candidate(x, u, 0 * x, no, no), point).sharp


@pytest.mark.parametrize("fault", [None, "row", "column", "product"])
def test_a_central_point(fault):
    c, mu = np.array([1.0, 2, 4]), 0.1
    product, total = mu * (1 + SLIGHTLY * (fault == "product")), 1 + SLIGHTLY * (fault == "row")
    u = scipy.optimize.brentq(lambda u: (product / (c - u)).sum() - total, -9, 0.99, xtol=1e-15)
    x, v, u = product / (c - u), c - u, np.array([u + SLIGHTLY * (fault == "column")])
    lp = LP(c, A_eq=[[1, 1, 1]], b_eq=[1])
    assert on_one_lane(centre, lp, x, u, v, smoothing=mu) == (fault is None)


def farkas(task, u):
    return farkas_ray(task.form, task.scales, task.precision, u, 0.0)[1]


@pytest.mark.parametrize(
    ("limit", "ray", "is_proof"),
    [
        (-2.0, [-1, -1], True),
        (-1 - SLIGHTLY, [-1, -1], True),
        (-1.0, [-1, -1], False),  # the rows touch
        (-1 + SLIGHTLY, [-1, -1], False),
        (-2.0, [-1, -1 - SLIGHTLY], False),  # a free variable is left in the sum
        (0.0, [1, 1], False),  # the signs are of limits that the rows lack
        (-2.0, [0, 0], False),
        (-2.0, [-1, np.nan], False),
    ],
)
def test_a_farkas_ray(limit, ray, is_proof):
    lp = LP([0, 0], A_ub=[[1, 2], [-1, -2]], b_ub=[1, limit], lower=[0, -np.inf])
    assert on_one_lane(farkas, lp, np.array(ray, float)) == is_proof


def improving(task, x):
    return recession_ray(task.form, task.scales, task.precision, x).improves


@pytest.mark.parametrize(
    ("cost", "ray", "is_proof"),
    [
        (-2.0, [1, 1, 0], True),
        (-1 - SLIGHTLY, [1, 1, 0], True),
        (-1.0, [1, 1, 0], False),  # the cost stays
        (-2.0, [1, 1 + SLIGHTLY, 0], False),  # it leaves the row
        (-2.0, [1, 1 + SLIGHTLY, SLIGHTLY], False),  # it keeps the row by a bounded variable
        (0.0, [-1, -1, 0], False),
        (-2.0, [1, np.nan, 0], False),
    ],
)
def test_an_improving_ray(cost, ray, is_proof):
    lp = LP([1, cost, 0], A_eq=[[1, -1, 1]], b_eq=[1], upper=[np.inf, np.inf, 5])
    assert on_one_lane(improving, lp, np.array(ray, float)) == is_proof


ROWS = np.array([[1.0, 2, 1], [3, 1, 2]])
PRIMAL, DUAL, CURVATURE = np.array([1.0, -2]), np.array([0.5, 1, 0]), np.array([1.0, 2, 4])


def stuck_at(dz, du):
    """A solver that gives (dz, du) at first, and corrects nothing."""

    def solve(primal, dual):
        is_first = (primal[:, 0] == PRIMAL).all()
        return is_first * dz, is_first * du

    return solve


def at_optimum(task, dz, du, noisy_unit=None):
    d = jnp.array([[1.0], [1], [0]])
    check = AtOptimum(task.form.A, d, 0 * d, stuck_at(dz, du), jnp.ones(1, bool), noisy_unit)
    return check(jnp.array(PRIMAL)[:, None], jnp.array(DUAL)[:, None])[2]


def at_optimum_with_noise_excused(task, dz, du):
    return at_optimum(task, dz, du, noisy_unit=jnp.ones((3, 1)))


def at_centre(task, dz, du):
    curvature = jnp.array(CURVATURE)[:, None]
    check = AtCentre(task.form.A, 1 / curvature, curvature, stuck_at(dz, du), False)
    return check(jnp.array(PRIMAL)[:, None], jnp.array(DUAL)[:, None])[2]


@pytest.mark.parametrize("fault", [None, "dz", "du"])
@pytest.mark.parametrize("check", [at_optimum, at_optimum_with_noise_excused, at_centre])
def test_a_derivative(check, fault):
    if check is not at_centre:
        dz = np.r_[np.linalg.solve(ROWS[:, :2], PRIMAL), 0]
        du = np.linalg.solve(ROWS[:, :2].T, DUAL[:2])
    else:
        system = np.block([[-np.diag(CURVATURE), ROWS.T], [ROWS, np.zeros((2, 2))]])
        dz, du = np.split(np.linalg.solve(system, np.r_[DUAL, PRIMAL]), [3])
    dz[0] += SLIGHTLY * (fault == "dz")
    du[0] += SLIGHTLY * (fault == "du")
    error = on_one_lane(check, LP([1, 1, 1], A_eq=ROWS, b_eq=[4, 6]), dz, du)
    assert (error <= TRUSTED_ERROR) == (fault is None)
