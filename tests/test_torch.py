import multiprocessing

import jax
import numpy as np
import pytest
from cvxpy_models import dense, production
from problems import every_kind_active, standard

import jaxlp

torch = pytest.importorskip("torch", reason="PyTorch is not installed")
import jaxlp.torch  # noqa: E402

pytestmark = pytest.mark.usefixtures("x64_off")
P = standard(0)
COSTS = torch.tensor(P["c"] + np.random.default_rng(0).uniform(0, 1, (5, 10)))


def decide(c, **options):
    return jaxlp.torch.solve(c, A_eq=P["A_eq"], b_eq=P["b_eq"], smoothing=0.1, **options)


def test_gradcheck_in_every_array():
    problem = {name: torch.tensor(a, requires_grad=True) for name, a in every_kind_active().items()}

    def run(*tensors):
        s = jaxlp.torch.solve(**dict(zip(problem, tensors, strict=True)))
        return s.x, s.fun, s.u_eq, s.u_ub, s.v

    assert torch.autograd.gradcheck(run, tuple(problem.values()), check_forward_ad=True)


def test_batches_and_function_transforms():
    def loss(c):
        return decide(c).x.square().sum()

    costs = COSTS.clone().requires_grad_()
    assert torch.autograd.gradcheck(loss, costs, fast_mode=True)
    (expected,) = torch.autograd.grad(loss(costs), costs)
    torch.testing.assert_close(torch.func.vmap(torch.func.grad(loss))(COSTS), expected)
    torch.testing.assert_close(
        torch.func.grad(lambda c: torch.func.vmap(loss)(c).sum())(COSTS), expected
    )
    compiled = torch.compile(lambda c: loss(2 * c / 2), backend="aot_eager")
    torch.testing.assert_close(torch.autograd.grad(compiled(costs), costs)[0], expected)


def test_gradients_of_broadcast_axes_and_of_the_smoothing():
    """A plain call has its own pullback. With `cores` it takes JAX's."""
    b = torch.tensor(P["b_eq"] * np.array([1, 2, np.nan])[:, None, None], requires_grad=True)
    c, A, mu = (torch.tensor(a, requires_grad=True) for a in (COSTS.numpy(), P["A_eq"], 0.1))

    def gradients(**options):
        found = jaxlp.torch.solve(c, A_eq=A, b_eq=b, smoothing=mu, **options)
        assert found.success.tolist() == [[True] * 5, [True] * 5, [False] * 5]
        return torch.autograd.grad(found.x.square().sum() + found.u_eq.sum(), (c, A, b, mu))

    own = gradients()
    assert all(g.isfinite().all() and g.any() for g in own)
    torch.testing.assert_close(own, gradients(cores=1))


def test_a_short_batch_compiles_nothing():
    events = []

    def listen(name, *_, **__):
        events.append(name)

    def step(size):
        decide(COSTS[:size].clone().requires_grad_()).x.square().sum().backward()

    step(5)
    jax.monitoring.register_event_duration_secs_listener(listen)
    step(5), step(3)
    jax.monitoring.unregister_event_duration_listener(listen)
    assert not [name for name in events if "backend_compile" in name]


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_dtype_is_kept_and_no_memory_is_shared(dtype):
    c, A = torch.tensor([1.0, 2], dtype=dtype), torch.tensor([[1.0, 1]], dtype=dtype).to_sparse()
    solution = jaxlp.torch.solve(c, A_eq=A, b_eq=[3], maximize=True)
    c.zero_()
    assert solution.x.dtype == dtype and solution.x.tolist() == [0, 3] and solution.success
    assert repr(solution).startswith("Solution(OPTIMAL, fun=6")


@pytest.mark.parametrize(
    ("name", "options"), [("regret", {"smoothing": 0.1}), ("spo_plus", {}), ("fenchel_young", {})]
)
def test_the_losses_are_jaxs(name, options):
    lp, costs = jaxlp.LP(**P), COSTS.clone().requires_grad_()
    values = getattr(jaxlp.torch.losses, name)(costs, lp, **options)
    values.sum().backward()
    with jax.enable_x64(True):
        expected, pullback = jax.vjp(
            lambda c: getattr(jaxlp.losses, name)(c, lp, **options), COSTS.numpy()
        )
        np.testing.assert_allclose(costs.grad, pullback(np.ones(5))[0], atol=1e-9)
    np.testing.assert_allclose(values.detach(), expected, atol=1e-9)


def test_the_perturbed_loss_splits_a_tie():
    c, generator = (
        torch.zeros(2, dtype=torch.float64, requires_grad=True),
        torch.Generator().manual_seed(0),
    )
    lp = jaxlp.LP([0, 1], A_eq=[[1, 1]], b_eq=[1])
    jaxlp.torch.losses.fenchel_young(c, lp, generator=generator, num_samples=2000).backward()
    np.testing.assert_allclose(c.grad, [0.5, -0.5], atol=0.05)


def test_the_cvxpy_layer():
    problem, parameters, variables = production(np.random.default_rng(0))
    module = jaxlp.torch.Layer(problem, parameters, variables)
    values = [torch.tensor(dense(p.value), requires_grad=True) for p in parameters]
    assert module(*values).fun.item() == pytest.approx(problem.solve(solver="HIGHS"))
    assert torch.autograd.gradcheck(lambda *v: module(*v).variables, values)


@pytest.mark.filterwarnings("ignore:os.fork")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_worker_gets_an_error_and_not_a_hang():
    decide(COSTS)
    loader = torch.utils.data.DataLoader(
        COSTS,
        num_workers=1,
        collate_fn=lambda rows: decide(rows[0]).x,
        multiprocessing_context="fork",
        timeout=60,
    )
    with pytest.raises(RuntimeError, match="spawn"):
        next(iter(loader))
