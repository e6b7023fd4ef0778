"""The losses of decision-focused learning, in whichever array library the caller works in."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxlp._inputs import is_traced
from jaxlp._problem import LP, require_lp
from jaxlp._solution import Solution, Status

DEFAULT_SMOOTHING = 0.1
# A gap that the constraints close counts as this share of x, and one above the second as absent.
_LEAST_GAP, _NO_GAP = 1e-7, 1e20


class Library(NamedTuple):
    xp: Any  # has where, isfinite, log, maximum and amax, as NumPy does
    array: Callable[[str, Any], Any]  # (name, value)
    frozen: Callable[[Any], Any]  # without a gradient
    solve: Callable[..., Solution]  # (lp, c, **options), with any leading axes on c
    product: Callable[[Any, Any], Any]  # of an `LP`'s matrix with x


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
        cls, library: Library, lp: LP, x_true: Any, failed: Any, options: dict[str, Any]
    ) -> Scorer:
        require_lp(lp)
        known = True
        if x_true is None:
            exact = {
                k: value for k, value in options.items() if k not in ("smoothing", "exact_forward")
            }
            x_true = library.solve(lp, library.array("c", lp.c), **exact)
        if isinstance(x_true, Solution):
            x_true, known = x_true.x, library.array("status", x_true.status) == Status.OPTIMAL.value
        return cls(library, lp, _vector(library, lp, "x_true", x_true), known, failed, options)

    def _excess(self, cost: Any, x: Any) -> Any:
        """How much worse x is than the true solution. A failed instance's NaN is kept out of it."""
        cost = self.library.xp.where(self.library.xp.isfinite(cost), cost, 0)
        return (-1 if self.lp.maximize else 1) * (cost * (x - self.x_true)).sum(-1)

    def _unless_failed(self, loss: Any, status: Any) -> Any:
        where, failed = self.library.xp.where, self.failed
        if failed is None:
            unbounded = (status == Status.UNBOUNDED.value) | (
                status == Status.NO_CENTRAL_POINT.value
            )
            # No NaN is made for a healthy instance, since `jax_debug_nans` would raise on it.
            loss = where(unbounded & self.known, np.inf, loss)
            return where((unbounded | (status == Status.OPTIMAL.value)) & self.known, loss, np.nan)
        return where((status == Status.OPTIMAL.value) & self.known, loss, failed)

    def _decision(self, cost: Any, **options: Any) -> Solution:
        """A NaN prediction fails alone, whether or not it is traced."""
        xp = self.library.xp
        sound = xp.isfinite(cost).all(-1) | bool(self.options.get("throw"))
        where = (
            np.where if isinstance(cost, np.ndarray) and not is_traced(sound) else xp.where
        )  # keeps float64
        found = self.library.solve(
            self.lp, where(sound[..., None], cost, 0), **self.options, **options
        )
        return dataclasses.replace(
            found, status=xp.where(sound, found.status, Status.INVALID_INPUT.value)
        )

    def _prediction(self, c_pred: Any) -> Any:
        return _vector(self.library, self.lp, "c_pred", c_pred)

    def regret(self, c_pred: Any) -> Any:
        decision = self._decision(self._prediction(c_pred))
        return self._unless_failed(
            self._excess(self.library.array("c", self.lp.c), decision.x), decision.status
        )

    def spo_plus(self, c_pred: Any) -> Any:
        cost = 2 * self._prediction(c_pred) - self.library.array("c", self.lp.c)
        decision = self._decision(self.library.frozen(cost))
        return self._unless_failed(-self._excess(cost, decision.x), decision.status)

    def barrier_fenchel_young(self, c_pred: Any, mu: Any) -> Any:
        """By the envelope theorem, the minimiser's own derivative in ĉ drops out."""
        c_pred = self._prediction(c_pred)
        soft = self._decision(self.library.frozen(c_pred), smoothing=mu)
        return self._unless_failed(
            mu * self._log_gaps(soft.x) - self._excess(c_pred, soft.x), soft.status
        )

    def perturbed_fenchel_young(
        self, c_pred: Any, count: int, noise: Callable[[Any, tuple[int, ...]], Any]
    ) -> Any:
        """The solutions are the samples' exact gradients, so no score function is needed."""
        if count < 1:
            raise ValueError(f"num_samples is {count}; expected at least 1")
        c_pred, xp = self._prediction(c_pred), self.library.xp
        batch = np.broadcast_shapes(self.lp.batch_shape, tuple(c_pred.shape[:-1]))
        costs = c_pred + noise(c_pred, (count, *batch, c_pred.shape[-1]))
        draws = self._decision(self.library.frozen(costs))
        return self._unless_failed(-self._excess(costs, draws.x).mean(0), xp.amax(draws.status, 0))

    def _log_gaps(self, x: Any) -> Any:
        """The barrier's Σ log(gap)."""
        (xp, array, frozen, _, product), data = self.library, self.lp._data
        x = array("x", x)
        sides = [(x, data.lower, data.upper)]
        if data.A_ub is not None:
            sides.append(
                (product(data.A_ub, x), -np.inf if data.b_lb is None else data.b_lb, data.b_ub)
            )
        least = frozen(_LEAST_GAP * xp.amax(abs(x), -1)[..., None] + 1e-30)
        gaps = (
            gap
            for a, low, high in sides
            for gap in (a - array("bound", low), array("bound", high) - a)
        )
        return sum(
            xp.log(xp.where(gap < _NO_GAP, xp.maximum(gap, least), 1)).sum(-1) for gap in gaps
        )


def _vector(library: Library, lp: LP, name: str, value: Any) -> Any:
    array, n = library.array(name, value), lp.c.shape[-1]
    if tuple(array.shape[-1:]) != (n,):
        raise ValueError(f"{name} has shape {tuple(array.shape)}; expected ({n},), as lp.c has")
    return array
