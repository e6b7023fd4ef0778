"""Decision-focused learning on PyEPO's shortest-path task: test regret, and training time."""

from __future__ import annotations

import argparse
import functools
import importlib.util
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxlp
from benchmarks.timing import figure, interleaved, print_table
from jaxlp import losses
from jaxlp._cli.grid import shortest_path_rows

SIDE, FEATURES, INSTANCES, BATCH, EPOCHS, RATE = 5, 5, 1000, 32, 20, 1e-2
A, B = shortest_path_rows(SIDE)
ARCS = A.shape[1]
FIXED_MU = 0.1
# μ at the first step and at the last. The validation set picks one pair.
SCHEDULES = list(itertools.product((3.0, 1.0, 0.1), (0.3, 0.1, 0.01)))
HIDDEN = 32
# The network's learning rate and weight decay. The validation set picks these too, and the epoch.
OPTIMISERS = list(itertools.product((3e-3, 1e-2), (0.01, 0.3)))
NETWORK_SCHEDULES = [(0.3, 0.01), (0.1, 0.01), (0.03, 0.03)]


class Dataset(NamedTuple):
    features: Any  # with a column of ones
    costs: Any
    paths: Any
    means: Any  # the costs without their noise


def paths_lp(costs: Any) -> jaxlp.LP:
    return jaxlp.LP(costs, A_eq=A, b_eq=B)


def datasets(degree: int, seed: int) -> list[Dataset]:
    """For training, validation and testing."""
    rng = np.random.default_rng(seed)
    mixing, z = rng.binomial(1, 0.5, (ARCS, FEATURES)), rng.normal(size=(3, INSTANCES, FEATURES))
    means = ((z @ mixing.T / np.sqrt(FEATURES) + 3) ** degree + 1) / 3.5**degree
    costs = means * rng.uniform(0.5, 1.5, means.shape)
    features = np.concatenate([z, np.ones((3, INSTANCES, 1))], axis=-1)
    paths = np.asarray(jaxlp.solve_batch(paths_lp(costs), throw=True).x)
    return list(map(Dataset, features, costs, paths, means))


def predicted(weights: Any, features: Any) -> Any:
    """A linear model, or given a pair of matrices a network with one hidden layer."""
    if not isinstance(weights, tuple):
        return features @ weights
    return jax.nn.softplus(jax.nn.softplus(features @ weights[0]) @ weights[1])


def regret_of_costs(costs: Any, data: Dataset) -> float:
    chosen = np.asarray(jaxlp.solve_batch(paths_lp(np.asarray(costs)), throw=True).x)
    return 100 * float(np.sum(data.costs * chosen) / np.sum(data.costs * data.paths) - 1)


def regret_percent(weights: Any, data: Dataset) -> float:
    return regret_of_costs(predicted(weights, data.features), data)


def spo_plus(c_pred: Any, lp: jaxlp.LP, path: Any, mu: Any) -> Any:
    return losses.spo_plus(c_pred, lp, x_true=path)


def fenchel_young(c_pred: Any, lp: jaxlp.LP, path: Any, mu: Any) -> Any:
    return losses.fenchel_young(c_pred, lp, x_true=path, smoothing=mu)


def layer(c_pred: Any, lp: jaxlp.LP, path: Any, mu: Any) -> Any:
    return losses.regret(c_pred, lp, x_true=path, smoothing=mu)


def normalised_layer(c_pred: Any, lp: jaxlp.LP, path: Any, mu: Any) -> Any:
    """A network would otherwise escape the smoothing, and lose its gradient, by scaling up."""
    return layer(c_pred / c_pred.mean(axis=-1, keepdims=True), lp, path, mu)


def start_and_batches(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Weights drawn as PyTorch draws a linear layer's, and the instances of each step."""
    rng = np.random.default_rng([seed, 1])
    start = rng.uniform(-1, 1, (FEATURES + 1, ARCS)) / np.sqrt(FEATURES)
    epochs = [rng.permutation(INSTANCES)[: INSTANCES // BATCH * BATCH] for _ in range(EPOCHS)]
    return start, np.reshape(epochs, (-1, BATCH))


@functools.partial(jax.jit, static_argnums=0)
def history(
    loss: Callable[..., Any], data: Dataset, start: Any, batches: Any, schedule: Any, rates: Any
) -> Any:
    """The weights after each epoch. `rates` are those of learning and of decay."""
    optimiser = optax.adamw(rates[0], weight_decay=rates[1])

    def mean_loss(weights: Any, batch: Dataset, mu: Any) -> Any:
        return loss(
            predicted(weights, batch.features), paths_lp(batch.costs), batch.paths, mu
        ).mean()

    def step(state: Any, inputs: Any) -> tuple[Any, Any]:
        (weights, memory), (indices, mu) = state, inputs
        gradient = jax.grad(mean_loss)(weights, Dataset(*(a[indices] for a in data)), mu)
        updates, memory = optimiser.update(gradient, memory, weights)
        weights = optax.apply_updates(weights, updates)
        return (weights, memory), weights

    mus, steps = jnp.geomspace(*schedule, len(batches)), len(batches) // EPOCHS
    _, each = jax.lax.scan(step, (start, optimiser.init(start)), (batches, mus))
    return jax.tree.map(lambda a: a[steps - 1 :: steps], each)


def train(
    loss: Callable[..., Any], data: Dataset, start: Any, batches: Any, schedule: Any = (1.0, 1.0)
) -> Any:
    return history(loss, data, start, batches, schedule, (RATE, 0.0))[-1]


def best_network(
    loss: Callable[..., Any],
    schedules: list[Any],
    training: Dataset,
    validation: Dataset,
    seed: int,
) -> Any:
    rng, (_, batches) = np.random.default_rng([seed, 2]), start_and_batches(seed)
    start = tuple(
        rng.uniform(-1, 1, shape) / np.sqrt(shape[0])
        for shape in ((FEATURES + 1, HIDDEN), (HIDDEN, ARCS))
    )
    runs = (
        history(loss, training, start, batches, *chosen)
        for chosen in itertools.product(schedules, OPTIMISERS)
    )
    candidates = (weights for run in runs for weights in zip(*jax.device_get(run), strict=True))
    return min(candidates, key=lambda weights: regret_percent(weights, validation))


def train_with_pyepo(data: Dataset, start: np.ndarray, batches: np.ndarray) -> np.ndarray:
    """The same SPO+ run, on OR-Tools' GLOP."""
    import pyepo
    import torch

    model = pyepo.model.ort.shortestPathModel((SIDE, SIDE))
    ours = {(A[:, arc].argmax(), A[:, arc].argmin()): arc for arc in range(ARCS)}
    order = np.array([ours[arc] for arc in model.arcs])
    z, costs, paths, weights = (
        torch.tensor(a, dtype=torch.float32)
        for a in (data.features, data.costs[:, order], data.paths[:, order], start[:, order])
    )
    optima = (costs * paths).sum(dim=1, keepdim=True)
    loss, optimiser = pyepo.func.SPOPlus(model), torch.optim.Adam([weights.requires_grad_()], RATE)
    for k in batches:
        optimiser.zero_grad()
        loss(z[k] @ weights, costs[k], paths[k], optima[k]).backward()
        optimiser.step()
    return weights.detach().numpy()[:, np.argsort(order)]


def held_out_regrets(degree: int, seed: int) -> dict[str, float]:
    training, validation, test = datasets(degree, seed)
    run = (training, *start_and_batches(seed))
    annealed = {schedule: train(layer, *run, schedule) for schedule in SCHEDULES}
    chosen = min(annealed, key=lambda schedule: regret_percent(annealed[schedule], validation))
    print(f"degree {degree}, seed {seed}: validation picks μ = {chosen[0]} → {chosen[1]}")
    models = {
        "least squares": np.linalg.lstsq(training.features, training.costs)[0],
        "SPO+": train(spo_plus, *run),
        f"barrier Fenchel-Young, μ = {FIXED_MU}": train(fenchel_young, *run, (FIXED_MU,) * 2),
        f"smoothed layer, μ = {FIXED_MU}": annealed[FIXED_MU, FIXED_MU],
        "smoothed layer, μ chosen on validation data": annealed[chosen],
        "network, SPO+": best_network(spo_plus, [(1.0, 1.0)], training, validation, seed),
        "network, smoothed layer": best_network(
            normalised_layer, NETWORK_SCHEDULES, training, validation, seed
        ),
    }
    regrets = {name: regret_percent(weights, test) for name, weights in models.items()}
    return regrets | {"the true mean cost": regret_of_costs(test.means, test)}


def compare_training_time() -> None:
    training, _, test = datasets(6, 0)
    run = (training, *start_and_batches(0))
    trainers = {"jaxlp": lambda: train(spo_plus, *run)}
    if importlib.util.find_spec("pyepo"):
        trainers["PyEPO with GLOP"] = lambda: train_with_pyepo(*run)
    else:
        print("skipping PyEPO: it is not installed")
    regrets = {name: regret_percent(trainer(), test) for name, trainer in trainers.items()}
    seconds = interleaved(trainers, rounds=3)
    rows = ([name, figure(seconds[name]), f"{regrets[name]:.2f}%"] for name in trainers)
    print_table(["one SPO+ run, degree 6", "seconds", "test regret"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--degrees", type=int, nargs="+", default=[4, 6])
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    results = [[held_out_regrets(d, seed) for seed in range(args.seeds)] for d in args.degrees]

    def cell(name: str, runs: list[dict[str, float]]) -> str:
        regrets = [run[name] for run in runs]
        return f"{np.mean(regrets):.2f}% ± {np.std(regrets):.2f}"

    print_table(
        ["method", *(f"degree {degree}" for degree in args.degrees)],
        ([name, *(cell(name, runs) for runs in results)] for name in results[0][0]),
    )
    print()
    compare_training_time()


if __name__ == "__main__":
    main()
