"""The losses, which score predicted costs by the decisions that they lead to."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxlp._learning.decisions import (
    Decision,
    Library,
    Noise,
    check_positive,
    check_sample_count,
    decision,
    finite_part,
    over_variables,
    sense,
    with_batch_of,
)
from jaxlp._learning.feasibility import any_infeasible, is_infeasible
from jaxlp._problem import LP
from jaxlp._solution import Solution, Status
from jaxlp._warnings import warn, warn_of_no_effect


class _DefaultFloat(float):
    """A default that can be told from the same number given by the caller."""


class _DefaultInt(int):
    """The same for a count."""


DEFAULT_SMOOTHING, DEFAULT_SIGMA, DEFAULT_SAMPLES = 0.1, _DefaultFloat(1.0), _DefaultInt(10)
# A gap below this share of its own terms is one that the constraints close. It has no logarithm,
# and counts as that share of the largest x. A gap above the second figure is absent.
_LEAST_GAP, _NO_GAP = 1e-7, 1e20


def given(**arguments: Any) -> list[str]:
    """The names of those that the caller has set."""
    unset = (type(None), _DefaultFloat, _DefaultInt)
    return [name for name, value in arguments.items() if not isinstance(value, unset)]


def _unless_failed(library: Library, loss: Any, status: Any, failed: Any, known: Any = True) -> Any:
    codes = library.on_host(status) if failed is None and known is True else None
    if codes is not None and not codes.any():  # each eager operation costs, and so its gradient
        return loss
    where, solved = library.xp.where, (status == Status.OPTIMAL.value) & known
    if failed is not None:
        return where(solved, loss, failed)
    unbounded = (status == Status.UNBOUNDED.value) | (status == Status.NO_CENTRAL_POINT.value)
    # No NaN is made for a healthy instance, since `jax_debug_nans` would raise on it.
    return where(solved | (unbounded & known), where(unbounded & known, np.inf, loss), np.nan)


def perturbation_gradient(
    library: Library, lp: LP, c_pred: Any, step: Any, failed: Any, options: dict[str, Any]
) -> Any:
    """The optimal value's central difference at ĉ, along c. Its gradient is that of x."""
    check_positive(library, "step", step)
    xp = library.xp

    def relative(costs: Any) -> Any:
        size = abs(finite_part(library, costs)).mean(-1)[..., None]
        size = xp.where(size > 0, size, 1)
        return xp.where(
            xp.isfinite(costs), finite_part(library, costs) / size, library.frozen(costs)
        )

    predicted = relative(with_batch_of(library, lp, over_variables(library, lp, "c_pred", c_pred)))
    true = relative(library.array("c", lp.c))
    costs = xp.stack([predicted + step * true, predicted - step * true])
    found = decision(library, lp, library.frozen(costs), options)
    ahead, behind = (finite_part(library, costs) * found.x).sum(-1)
    loss = sense(lp) * (ahead - behind) / (2 * step)
    return _unless_failed(library, loss, xp.amax(found.status, 0), failed)


@dataclasses.dataclass(frozen=True)
class Scorer:
    """Scores predictions against one true problem, or a batch of them."""

    library: Library
    lp: LP
    x_true: Any
    known: Any  # there is a true solution
    failed: Any
    options: dict[str, Any]

    @classmethod
    def of(
        cls,
        library: Library,
        lp: LP,
        x_true: Any,
        failed: Any,
        options: dict[str, Any],
        is_optimum: bool = True,
        solves: bool = True,
    ) -> Scorer:
        """Unless it `is_optimum`, `x_true` is only a decision to imitate, and may be noisy.

        Unless it `solves`, the predictions' decisions will be given too.
        """
        if x_true is not None and not solves:
            warn_of_no_effect([*options], "with x_true and x_pred nothing is solved")
        if x_true is None:
            exact = {
                k: value for k, value in options.items() if k not in ("smoothing", "exact_forward")
            }
            x_true = library.decide(lp, library.array("c", lp.c), **exact)
        if isinstance(x_true, Solution | Decision):
            known = library.array("status", x_true.status) == Status.OPTIMAL.value
            x_true = over_variables(library, lp, "x_true", x_true.x)
            return cls(library, lp, x_true, known, failed, options)
        x_true = over_variables(library, lp, "x_true", x_true)
        if is_optimum and any_infeasible(lp._data, library.on_host(x_true)):
            warn(
                "x_true breaks the constraints of lp, so it is not the optimum that this loss "
                "takes it for. Check the order of the variables and instances, or leave x_true out"
            )
        return cls(library, lp, x_true, True, failed, options)

    def _excess(self, cost: Any, x: Any) -> Any:
        """How much worse x is than the true solution."""
        return sense(self.lp) * (finite_part(self.library, cost) * (x - self.x_true)).sum(-1)

    def _unless_failed(self, loss: Any, status: Any) -> Any:
        return _unless_failed(self.library, loss, status, self.failed, self.known)

    def _decision(self, cost: Any, **options: Any) -> Decision:
        return decision(self.library, self.lp, cost, self.options | options)

    def _prediction(self, c_pred: Any) -> Any:
        return over_variables(self.library, self.lp, "c_pred", c_pred)

    def regret(self, c_pred: Any) -> Any:
        found = self._decision(self._prediction(c_pred))
        return self._unless_failed(
            self._excess(self.library.array("c", self.lp.c), found.x), found.status
        )

    def _given_decision(self, x_pred: Any) -> Decision:
        """One that is infeasible could beat the optimum, so it fails."""
        library, lp, xp = self.library, self.lp, self.library.xp
        if isinstance(x_pred, Solution):
            x = over_variables(library, lp, "x_pred", x_pred.x)
            return Decision(x, library.array("status", x_pred.status))
        x = over_variables(library, lp, "x_pred", x_pred)
        broken = is_infeasible(lp._data, x, library.product, lambda a: library.array("limit", a))
        if (known := library.on_host(broken)) is not None and known.any():
            warn("x_pred breaks the constraints of lp, so those instances count as failed")
        status = xp.where(broken | ~xp.isfinite(x).all(-1), Status.INFEASIBLE.value, 0)
        return Decision(finite_part(library, x), status)

    def normalised_regret(self, c_pred: Any, x_pred: Any) -> Any:
        library, xp, true = self.library, self.library.xp, self.library.array("c", self.lp.c)
        if x_pred is None:
            x, status = self._decision(self._prediction(c_pred))
        else:
            warn_of_no_effect(given(c_pred=c_pred), "x_pred gives the decisions")
            x, status = self._given_decision(x_pred)
        regret = self._unless_failed(self._excess(true, x), status)
        optimum = (true * self.x_true).sum(-1) + library.array("offset", self.lp.offset)
        counted = (status == Status.OPTIMAL.value) & self.known
        total, size = regret.sum(), xp.where(counted, abs(optimum), 0).sum()
        # No regret is none, though every optimum be zero.
        return total / xp.where((size == 0) & (total == 0), 1, size)

    def spo_plus(self, c_pred: Any) -> Any:
        cost = 2 * self._prediction(c_pred) - self.library.array("c", self.lp.c)
        found = self._decision(self.library.frozen(cost))
        return self._unless_failed(-self._excess(cost, found.x), found.status)

    def barrier_fenchel_young(self, c_pred: Any, mu: Any) -> Any:
        """By the envelope theorem, the minimiser's own derivative in ĉ drops out."""
        c_pred = self._prediction(c_pred)
        soft = self._decision(self.library.frozen(c_pred), smoothing=mu)
        return self._unless_failed(
            mu * self._log_gaps(soft.x) - self._excess(c_pred, soft.x), soft.status
        )

    def perturbed_fenchel_young(self, c_pred: Any, noise: Noise, sigma: Any, count: int) -> Any:
        """The solutions are the samples' exact gradients, so no score function is needed."""
        check_sample_count(count)
        c_pred, xp = with_batch_of(self.library, self.lp, self._prediction(c_pred)), self.library.xp
        sigma, count = float(sigma) if sigma is DEFAULT_SIGMA else sigma, int(count)
        costs = c_pred + sigma * noise(c_pred, (count, *c_pred.shape))
        draws = self._decision(self.library.frozen(costs))
        return self._unless_failed(-self._excess(costs, draws.x).mean(0), xp.amax(draws.status, 0))

    def _log_gaps(self, x: Any) -> Any:
        """The barrier's Σ log(gap)."""
        (xp, array, frozen, _, product, *_), data = self.library, self.lp._data
        x = array("x", x)
        sizes = frozen(abs(x))
        sides = [(x, sizes, data.lower, data.upper)]
        if data.A_ub is not None:
            terms = frozen(product(jax.tree.map(abs, data.A_ub), sizes))
            low = -np.inf if data.b_lb is None else data.b_lb
            sides.append((product(data.A_ub, x), terms, low, data.b_ub))
        closed = _LEAST_GAP * xp.amax(sizes, -1)[..., None] + 1e-30

        def log(gap: Any, terms: Any) -> Any:
            is_open = gap > _LEAST_GAP * terms
            return xp.log(xp.where(gap < _NO_GAP, xp.where(is_open, gap, closed), 1)).sum(-1)

        return sum(
            log(a - array("bound", low), terms) + log(array("bound", high) - a, terms)
            for a, terms, low, high in sides
        )
