import multiprocessing
import types

import cvxpy as cp
import jax
import numpy as np
import pytest
from cvxpy_models import dense, production
from problems import every_kind_active, standard

import jaxlp

torch = pytest.importorskip("torch", reason="PyTorch is not installed")
import jaxlp.torch  # noqa: E402
from jaxlp.torch import _bridge  # noqa: E402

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


def selection(seed=0):
    """Costs that half precision cannot tell apart, and whose sums overflow float16."""
    rng = np.random.default_rng(seed)
    rows = {"A_eq": np.ones((1, 6)), "b_eq": [2], "A_ub": [1 + np.arange(6) / 999], "b_ub": [3]}
    lp = jaxlp.LP(40_000 + rng.uniform(0, 3, (16, 6)), upper=1, **rows)
    return lp, torch.tensor(rng.uniform(1, 3, (16, 6)))


def every_loss_and_layer(lp):
    def seeded():
        return torch.Generator().manual_seed(0)

    losses, layers = jaxlp.torch.losses, jaxlp.torch.layers
    return [
        *(lambda c, name=name: getattr(losses, name)(c, lp) for name in losses.__all__),
        lambda c: losses.fenchel_young(c, lp, generator=seeded()),
        lambda c: layers.perturbed(c, lp, generator=seeded(), sigma=1e-3, num_samples=4),
        lambda c: layers.blackbox(c, lp, step=1),
    ]


@pytest.mark.parametrize("autocasts", [False, True])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32])
def test_a_coarse_prediction_does_not_round_the_true_costs(dtype, autocasts):
    lp, costs = selection()
    for function in every_loss_and_layer(lp):
        coarse = costs.to(dtype).requires_grad_()
        fine = coarse.detach().double().requires_grad_()
        with torch.autocast("cpu", dtype=torch.bfloat16, enabled=autocasts):
            found = function(coarse)
        expected, weights = function(fine), torch.linspace(0, 1, found.numel()).view(found.shape)
        torch.testing.assert_close(found.double(), expected, rtol=1e-6, atol=1e-9)
        if expected.requires_grad:
            ((found + expected) * weights.to(dtype)).sum().backward()
            torch.testing.assert_close(coarse.grad, fine.grad.to(dtype))


def cheapest():
    x, price = cp.Variable(3), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(price @ x), [cp.sum(x) == 1, x >= 0])
    return jaxlp.torch.Layer(problem, [price], [x]), price


def test_nor_those_of_a_cvxpy_layer():
    (layer, price), true = cheapest(), 1e9 + np.arange(3.0)
    predicted = torch.tensor([3, 2, 1], dtype=torch.bfloat16)
    assert jaxlp.torch.losses.regret(*layer.prediction(price, predicted, true)).item() == 2


def test_every_public_name_under_torch_compile():
    (lp, costs), (layer, price) = selection(), cheapest()
    true = lp.c.copy()
    for function in (
        *every_loss_and_layer(lp),
        lambda c: jaxlp.torch.losses.spo_plus(c[:4], lp[:4].replace(c=costs[4:8].numpy())),
        lambda c: jaxlp.torch.losses.spo_plus(c, jaxlp.LP(true, A_eq=np.ones((1, 6)), b_eq=[2])),
        lambda c: jaxlp.torch.precompile(jaxlp.LP([1]), careful=False) or c,
        lambda c: jaxlp.torch.solve(lp)[1:].x * c[1:] * len(jaxlp.torch.solve(lp).summary()),
        lambda c: c * lp.batch_shape[0] * len(jaxlp.torch.solve(lp).message),
        lambda c: cheapest()[0](c[:, :3]).fun,
        lambda c: layer.blackbox(price, c[:, :3], step=1)[0],
        lambda c: layer.perturbed(price, c[:, :3], sigma=1e-9)[0],
        lambda c: jaxlp.torch.losses.spo_plus(*layer.prediction(price, c[:, :3], costs[:, 3:])),
    ):
        torch.compiler.reset()
        compiled = torch.compile(lambda c, own=function: own(2 * c), backend="aot_eager")
        torch.testing.assert_close(compiled(costs.clone().requires_grad_()), function(2 * costs))
    assert not lp.c.flags.writeable


def test_sigma_or_num_samples_asks_for_noise():
    lp, c = jaxlp.LP([0, 1], A_eq=[[1, 1]], b_eq=[1]), torch.zeros(2, dtype=torch.float64)
    for noise in ({"sigma": 1.0}, {"num_samples": 10}, {"sigma": 3, "num_samples": 7}):
        generator = torch.Generator().manual_seed(1)
        torch.manual_seed(1)
        found = jaxlp.torch.losses.fenchel_young(c, lp, **noise)
        assert found == jaxlp.torch.losses.fenchel_young(c, lp, generator=generator, **noise)
    with pytest.warns(UserWarning, match="sigma has no effect"):
        jaxlp.torch.losses.fenchel_young(c, lp, sigma=2, smoothing=0.1)


def test_a_tensor_is_solved_on_its_own_device(monkeypatch):
    gpus = [types.SimpleNamespace(local_hardware_id=k) for k in (2, 3)]
    host, chosen = jax.devices()[0], _bridge.jax_device_for
    assert chosen(torch.device("cuda:3")) is host  # this JAX has no GPU
    monkeypatch.setattr(jax, "local_devices", lambda backend: gpus if backend == "gpu" else [host])
    assert [chosen(torch.device(name)) for name in ("cuda:3", "cuda:0", "cpu")] == [
        gpus[1],
        host,
        host,
    ]
    monkeypatch.undo()

    asked = []
    monkeypatch.setattr(_bridge, "jax_device_for", lambda own: (asked.append(own), host)[1])
    operation = _bridge.Operation(lambda a: [2 * a], 1, torch.device("cuda:3"))
    _bridge.apply(operation, COSTS.clone().requires_grad_())[0].sum().backward()
    assert asked == [operation.device] * 2
