"""Layers that give vertices, and a gradient in the costs where the exact one is zero."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxlp._learning.decisions import (
    Library,
    Noise,
    check_positive,
    check_sample_count,
    decision,
    finite_part,
    sense,
    with_batch_of,
)
from jaxlp._problem import LP
from jaxlp._solution import Status


def _vertex(library: Library, lp: LP, cost: Any, options: dict[str, Any]) -> tuple[Any, Any]:
    """x, and whether it was found, on a last axis of length 1."""
    found = decision(library, lp, library.frozen(cost), {"vertex": True} | options)
    return found.x, (found.status == Status.OPTIMAL.value)[..., None]


def _unless_failed(library: Library, x: Any, solved: Any, failed: Any) -> Any:
    return library.xp.where(solved, x, np.nan if failed is None else failed)


def perturbed(
    library: Library,
    lp: LP,
    prediction: Any,
    noise: Noise,
    sigma: Any,
    count: int,
    failed: Any,
    options: dict[str, Any],
    costs_of: Callable[[Any], Any] = lambda costs: costs,
) -> Any:
    """The mean of x(p + σ·z) over standard normal z, for a prediction p.

    Its Jacobian in p is E[x·zᵀ]/σ. Since E[z] = 0, anything that does not depend on z may be taken
    from x. Taking the mean of the other samples removes most of the variance, and all of it where
    the samples agree. A single sample takes x(p) instead.
    """
    check_sample_count(count)
    check_positive(library, "sigma", sigma)
    xp, prediction = library.xp, with_batch_of(library, lp, prediction)
    z = noise(prediction, (count, *prediction.shape))
    z = z if count > 1 else xp.stack([z[0], 0 * z[0]])
    x, solved = _vertex(library, lp, costs_of(prediction + sigma * z), options)
    mean = x[:count].mean(0)
    centred = (x - mean) / (count - 1) if count > 1 else x - x[1]
    # The score is zero, and carries the gradient.
    moving = finite_part(library, prediction)
    score = (z / sigma * (moving - library.frozen(moving))).sum(-1)[..., None]
    x = mean + (library.frozen(centred) * score).sum(0)
    return _unless_failed(library, x, solved.all(0), failed)


def blackbox(
    library: Library, lp: LP, cost: Any, step: Any, failed: Any, options: dict[str, Any]
) -> Any:
    """x(c). For a cotangent g, the gradient is (x(c + step·g) − x(c))/step when minimising."""
    check_positive(library, "step", step)

    def pullback(saved: Any, cotangent: Any) -> Any:
        lp, cost, x, solved, step, options = saved
        moved, also_solved = _vertex(library, lp, cost + sense(lp) * step * cotangent, options)
        return library.xp.where(solved & also_solved, sense(lp) * (moved - x) / step, 0)

    cost = with_batch_of(library, lp, cost)
    x, solved = _vertex(library, lp, cost, options)
    saved = (lp, library.frozen(cost), library.frozen(x), solved, step, options)
    return _unless_failed(library, library.with_pullback(x, cost, pullback, saved), solved, failed)
