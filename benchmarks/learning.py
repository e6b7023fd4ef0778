"""Decision-focused learning: the test regret of each method, on shortest paths and a knapsack.

Every method trains on the LP, and is judged by integer decisions. Validation data alone chooses its
learning rate, its parameter and its epoch. The knapsack needs the ICON files, which
benchmarks/problems/workloads/sources.py describes.
"""

from __future__ import annotations

import argparse
import itertools
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxlp
from benchmarks.harness.timing import print_table
from benchmarks.problems.learning_tasks import Dataset, Task, knapsack, paths
from benchmarks.problems.workloads.sources import MissingDataError
from jaxlp import layers, losses

BATCH, EPOCHS, HIDDEN, SAMPLES = 32, 20, 32, 5
RATES, NETWORK_RATES, LATER_RATES = (0.01, 0.03, 0.1), (3e-3, 1e-2), (3e-4, 1e-3, 3e-3)
# An instance that the quick tier leaves is skipped, which saves most of the compilation.
LEAN = {"careful": False, "failed": 0.0}
# The predicted costs never tie, so no crossover is needed either.
LEAN_VERTEX = LEAN | {"vertex": False}

Weights = tuple[Any, ...]  # one matrix, or two for a network
# (the prediction, the true LP, its solution, the method's parameter, a key) ↦ each instance's loss
Loss = Callable[[Any, jaxlp.LP, Any, Any, Any], Any]


def spo_plus(c_pred: Any, lp: jaxlp.LP, x_true: Any, _: Any, key: Any) -> Any:
    return losses.spo_plus(c_pred, lp, x_true=x_true, **LEAN)


def barrier_fenchel_young(c_pred: Any, lp: jaxlp.LP, x_true: Any, mu: Any, key: Any) -> Any:
    return losses.fenchel_young(c_pred, lp, x_true=x_true, smoothing=mu, **LEAN)


def perturbed_fenchel_young(c_pred: Any, lp: jaxlp.LP, x_true: Any, sigma: Any, key: Any) -> Any:
    noise = {"key": key, "sigma": sigma, "num_samples": SAMPLES}
    return losses.fenchel_young(c_pred, lp, x_true=x_true, **noise, **LEAN)


def perturbation_gradient(c_pred: Any, lp: jaxlp.LP, _: Any, step: Any, key: Any) -> Any:
    return losses.perturbation_gradient(c_pred, lp, step=step, **LEAN)


def _cost(lp: jaxlp.LP, x: Any) -> Any:
    return (-1 if lp.maximize else 1) * (lp.c * x).sum(-1)


def perturbed_layer(c_pred: Any, lp: jaxlp.LP, _: Any, sigma: Any, key: Any) -> Any:
    noise = {"key": key, "sigma": sigma, "num_samples": SAMPLES}
    return _cost(lp, layers.perturbed(c_pred, lp, **noise, **LEAN_VERTEX))


def blackbox_layer(c_pred: Any, lp: jaxlp.LP, _: Any, step: Any, key: Any) -> Any:
    """The loss is a mean, so the step is for one instance's cotangent."""
    return _cost(lp, layers.blackbox(c_pred, lp, step=BATCH * step, **LEAN_VERTEX))


def smoothed_layer(c_pred: Any, lp: jaxlp.LP, x_true: Any, mu: Any, key: Any) -> Any:
    return losses.regret(c_pred, lp, x_true=x_true, smoothing=mu, **LEAN)


def normalised_layer(c_pred: Any, lp: jaxlp.LP, x_true: Any, mu: Any, key: Any) -> Any:
    """A network would otherwise escape the smoothing, and lose its gradient, by scaling up."""
    return smoothed_layer(c_pred / c_pred.mean(axis=-1, keepdims=True), lp, x_true, mu, key)


class Method(NamedTuple):
    loss: Loss
    parameters: Sequence[float] = (1.0,)  # to choose from


LINEAR = {
    "SPO+": Method(spo_plus),
    "Fenchel-Young, by the barrier": Method(barrier_fenchel_young, (0.01, 0.1, 1.0)),
    "Fenchel-Young, by noise": Method(perturbed_fenchel_young, (0.1, 0.3, 1.0)),
    "perturbation gradient": Method(perturbation_gradient, (0.1, 0.3, 1.0)),
    "perturbed layer": Method(perturbed_layer, (0.1, 0.3, 1.0)),
    "blackbox layer": Method(blackbox_layer, (0.1, 0.3, 1.0)),
    "smoothed layer": Method(smoothed_layer, (0.01, 0.1, 1.0)),
}
NETWORK_LAYER = Method(normalised_layer, (0.003, 0.01, 0.03))


def predicted(weights: Weights, features: Any) -> Any:
    """Features are an instance's, for all its costs; or each item's own, for its one."""
    if len(weights) == 2:
        return jax.nn.softplus(jax.nn.softplus(features @ weights[0]) @ weights[1])
    return (features @ weights[0]).reshape(len(features), -1)


@partial(jax.jit, static_argnums=0)
def each_epoch(
    loss: Loss, problem: Any, data: Dataset, start: Weights, rate: Any, parameter: Any, key: Any
) -> Weights:
    """The weights after each epoch of Adam."""
    optimiser, count = optax.adam(rate), len(data.costs) // BATCH * BATCH

    def mean_loss(weights: Weights, chosen: Any, key: Any) -> Any:
        costs, lp = predicted(weights, data.features[chosen]), problem(data.costs[chosen])
        return loss(costs, lp, data.relaxed[chosen], parameter, key).mean()

    def step(state: Any, inputs: Any) -> tuple[Any, None]:
        weights, memory = state
        updates, memory = optimiser.update(jax.grad(mean_loss)(weights, *inputs), memory)
        return (optax.apply_updates(weights, updates), memory), None

    def epoch(state: Any, key: Any) -> tuple[Any, Weights]:
        order, *keys = jax.random.split(key, 1 + count // BATCH)
        batches = jax.random.permutation(order, len(data.costs))[:count].reshape(-1, BATCH)
        state, _ = jax.lax.scan(step, state, (batches, jnp.stack(keys)))
        return state, state[0]

    return jax.lax.scan(epoch, (start, optimiser.init(start)), jax.random.split(key, EPOCHS))[1]


_each_prediction = jax.jit(jax.vmap(predicted, (0, None)))


@jax.jit
@partial(jax.vmap, in_axes=(None, None, 0))
def _percent(problem: Any, data: Dataset, decisions: Any) -> Any:
    lp = problem(data.costs)
    return 100 * losses.normalised_regret(None, lp, x_true=data.best, x_pred=decisions)


def regrets(task: Task, data: Dataset, costs: Any) -> np.ndarray:
    """In percent, for each of several predictions along a first axis."""
    return np.asarray(_percent(task.problem, data, task.decide(np.asarray(costs))))


def trained(
    task: Task, method: Method, start: Weights, rates: Sequence[float], seed: int
) -> Weights:
    def candidates() -> Iterator[tuple[float, Weights]]:
        for settings in itertools.product(rates, method.parameters):
            key = jax.random.key(seed)
            each = each_epoch(method.loss, task.problem, task.training, start, *settings, key)
            found = regrets(task, task.validation, _each_prediction(each, task.validation.features))
            yield found.min(), tuple(np.asarray(weights)[found.argmin()] for weights in each)

    return min(candidates(), key=lambda candidate: candidate[0])[1]


def held_out_regrets(task: Task, seed: int) -> dict[str, float]:
    features, costs = task.training.features, task.training.costs
    rows = features.reshape(-1, features.shape[-1])
    fitted = (np.linalg.lstsq(rows, costs.reshape(len(rows), -1))[0],)
    rng = np.random.default_rng([seed, 1])

    def drawn(*shapes: tuple[int, ...]) -> Weights:
        """As PyTorch draws a linear layer's."""
        return tuple(rng.uniform(-1, 1, shape) / np.sqrt(shape[0]) for shape in shapes)

    start = drawn(fitted[0].shape)
    models = {"least squares": fitted}
    models |= {name: trained(task, method, start, RATES, seed) for name, method in LINEAR.items()}
    if task.test_means is not None:
        start = drawn((rows.shape[1], HIDDEN), (HIDDEN, costs.shape[1]))
        first = models["network, SPO+"] = trained(task, LINEAR["SPO+"], start, NETWORK_RATES, seed)
        models["network, smoothed layer"] = trained(task, NETWORK_LAYER, start, NETWORK_RATES, seed)
        for name, method in (("SPO+", LINEAR["SPO+"]), ("the layer", NETWORK_LAYER)):
            models[f"network, SPO+ and then {name}"] = trained(
                task, method, first, LATER_RATES, seed + 1
            )
    predictions = {name: predicted(weights, task.test.features) for name, weights in models.items()}
    if task.test_means is not None:
        predictions["the true mean cost"] = task.test_means
    return {name: regrets(task, task.test, c[None])[0] for name, c in predictions.items()}


def compare(tasks: dict[str, Callable[[int], Task]], seeds: int) -> None:
    results = [
        [held_out_regrets(make(seed), seed) for seed in range(seeds)] for make in tasks.values()
    ]

    def cell(name: str, runs: list[dict[str, float]]) -> str:
        found = [run[name] for run in runs]
        return f"{np.mean(found):.2f}% ± {np.std(found):.2f}"

    rows = ([name, *(cell(name, runs) for runs in results)] for name in results[0][0])
    print_table(["method", *tasks], rows)
    print()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--degrees", type=int, nargs="*", default=[4, 6])
    parser.add_argument("--capacities", type=int, nargs="*", default=[60, 120, 180])
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="with the ICON files")
    parser.add_argument("--knows-weights", action="store_true", help="predict a price, not a value")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if args.degrees:
        compare({f"degree {d}": partial(paths, d) for d in args.degrees}, args.seeds)
    given = {"folder": args.data, "knows_weights": args.knows_weights}
    knapsacks = {f"capacity {c}": partial(knapsack, c, **given) for c in args.capacities}
    try:
        if knapsacks:
            compare(knapsacks, args.seeds)
    except MissingDataError as error:
        print(f"skipping the knapsack: {error}", file=sys.stderr)


if __name__ == "__main__":
    main()
