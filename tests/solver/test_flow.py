import jax
import jax.numpy as jnp
import numpy as np
import pytest
from test_paper import EXAMPLE, PROBLEM, U0, X0, A, B, C

import jaxlp

TS = np.linspace(0, 20, 81)


def test_first_integrals_and_convergence():
    path = jaxlp.flow(PROBLEM, X0, U0, TS, alpha=1.5, tau=1.0)
    early, t = slice(20), TS[:20, None]
    assert path.success and not path.singular
    np.testing.assert_allclose(
        (path.x**1.5 * path.v)[early], X0**1.5 * (C - A.T @ U0) * np.exp(-1.5 * t), rtol=1e-5
    )
    np.testing.assert_allclose(path.x[early] @ A.T - B, (A @ X0 - B) * np.exp(-t), atol=1e-8)
    assert (np.diff(path.u[early] @ B) > 0).all()
    np.testing.assert_allclose(path.x[-1], jaxlp.solve(PROBLEM).x, atol=1e-5)


@pytest.fixture(scope="module")
def paths():
    starts = jnp.array([[1, 1, -3], [1, -2, -3], [1, 1, 2], [1, -4, -3], [-1, 1, -3]])
    return jax.jit(jax.vmap(lambda z: jaxlp.flow(EXAMPLE, z[:2], z[2:], TS)))(starts)


def test_figures_1_and_2(paths):
    np.testing.assert_allclose(paths.x[:3, -1], [[1, 0], [1, 0], [0, 1]], atol=1e-6)


def test_a_singular_matrix_is_reported(paths):
    """M is singular on x¹v² + x²v¹ = 0. One path starts there, and one runs into it."""
    assert paths.singular.tolist() == [False, False, False, True, True] == (~paths.success).tolist()
    assert np.isfinite(paths.x).all() and paths.t_end[3] == 0 < paths.t_end[4] < 20
    assert abs(paths.x[4, -1] @ paths.v[4, -1, ::-1]) < 1e-3
    assert "singular" in jax.tree.map(lambda a: a[4], paths).message


def test_only_standard_form_flows():
    with pytest.raises(ValueError, match=r"lp\.upper is not inf"):
        jaxlp.flow(EXAMPLE.replace(upper=1), [1, 1], [-3], TS)
    with pytest.raises(ValueError, match=r"x0 has shape \(3,\); expected \(2,\)"):
        jaxlp.flow(EXAMPLE, [1, 1, 1], [-3], TS)


def test_plots_draw_the_data(paths):
    history = jaxlp.trace(EXAMPLE)
    gap = jaxlp.plot.convergence(history).lines[0].get_ydata()
    np.testing.assert_allclose(gap, history.gap, atol=1e-14)
    lines = jaxlp.plot.phase_portrait(EXAMPLE, [paths, history]).lines
    np.testing.assert_allclose(lines[0].get_xydata(), paths.x[0])
    assert sum(line.get_marker() == "x" for line in lines) == 2
    with pytest.raises(ValueError, match="two variables"):
        jaxlp.plot.phase_portrait(PROBLEM, history)


def test_products_are_not_left_to_tf32():
    text = jax.jit(lambda x0: jaxlp.flow(PROBLEM, x0, U0, TS).v).lower(X0).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
