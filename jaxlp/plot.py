"""Convergence curves and phase portraits. Needs the `plot` extra."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxlp._extras import import_extra
from jaxlp._flow import Path
from jaxlp._problem import LP
from jaxlp._solve.trace import History
from jaxlp._sparse import to_dense

__all__ = ["convergence", "phase_portrait"]


def _axes(ax: Any) -> Any:
    return ax or import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def convergence(histories: History | Mapping[str, History], *, ax: Any = None) -> Any:
    """Draws errors against the iteration, on a log scale, and returns the matplotlib axes.

    One history shows its gap and both residuals. A mapping from labels to histories shows their
    sum for each. Values below rounding error, exact zeros too, are drawn at that level.

    Args:
        histories: the result of `trace`, or a mapping from labels to several.
        ax: the axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> lp = jaxlp.LP([1, 2], A_eq=[[1, 1]], b_eq=[1])
        >>> print(jaxlp.plot.convergence(jaxlp.trace(lp)).get_xlabel())
        iteration
    """
    if isinstance(histories, History):
        curves = dict(
            zip(("gap", "primal residual", "dual residual"), _errors(histories), strict=True)
        )
    else:
        curves = {label: _errors(history).sum(axis=0) for label, history in histories.items()}
    ax = _axes(ax)
    for label, values in curves.items():
        floor = np.finfo(values.dtype).eps * max(values.max(), 1)
        ax.semilogy(np.maximum(values, floor), marker=".", label=label)
    ax.set(
        xlabel="iteration", ylabel="error" if isinstance(histories, History) else "gap + residuals"
    )
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def _errors(history: History) -> np.ndarray:
    if np.ndim(history.nit):
        raise ValueError("history is batched; expected the history of one problem")
    errors = np.abs([history.gap, history.residual, history.dual_residual])
    return errors[:, : int(history.nit) + 1]


def phase_portrait(
    lp: LP, paths: Path | History | Iterable[Path | History], *, ax: Any = None
) -> Any:
    """Draws trajectories of a two-variable problem over its rows and bounds, and returns the axes.

    `paths` come from `flow` or `trace`, singly, in a list or batched by `vmap`. A circle marks each
    start, a star its end, and a cross a stop at a singular M.

    Args:
        lp: a problem in two variables.
        paths: one trajectory, or several.
        ax: the axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> lp = jaxlp.LP([1, 2], A_eq=[[1, 1]], b_eq=[1])
        >>> print(jaxlp.plot.phase_portrait(lp, jaxlp.trace(lp)).get_xlabel())
        $x_1$
    """
    if np.shape(lp.c) != (2,):
        raise ValueError(f"lp.c has shape {np.shape(lp.c)}; a phase portrait needs two variables")
    ax = _axes(ax)
    for path in [paths] if isinstance(paths, Path | History) else paths:
        curves = np.asarray(path.x).reshape(-1, *path.x.shape[-2:])
        singular = np.broadcast_to(np.ravel(getattr(path, "singular", False)), len(curves))
        for curve, stopped in zip(curves, singular, strict=True):
            _draw_curve(ax, curve, discrete=isinstance(path, History), singular=bool(stopped))
    ax.autoscale_view()
    ax.set_autoscale_on(False)
    for normal, level, equality in _lines(lp):
        point = normal * level / (normal @ normal)
        style = {"color": "black", "lw": 1.5} if equality else {"color": "grey", "lw": 0.8}
        ax.axline(point, point + np.array([-normal[1], normal[0]]), zorder=1, **style)
    ax.set(xlabel="$x_1$", ylabel="$x_2$")
    return ax


def _draw_curve(ax: Any, curve: np.ndarray, *, discrete: bool, singular: bool) -> None:
    colour = "C3" if singular else "C0"
    ax.plot(*curve.T, color=colour, lw=1.2, marker="." if discrete else None)
    ax.plot(*curve[0], "o", color=colour, mfc="white", ms=5)
    ax.plot(*curve[-1], "x" if singular else "*", color="C3" if singular else "C1", ms=10, zorder=3)
    travelled = np.cumsum(np.linalg.norm(np.diff(curve, axis=0), axis=1))
    if len(travelled) and travelled[-1] > 0:
        k = np.searchsorted(travelled, travelled[-1] / 3)
        arrow = {"arrowstyle": "-|>", "color": colour, "lw": 0, "shrinkA": 0, "shrinkB": 0}
        ax.annotate("", (curve[k] + curve[k + 1]) / 2, curve[k], arrowprops=arrow)


def _lines(lp: LP) -> Iterable[tuple[np.ndarray, float, bool]]:
    """Each finite constraint as normal·x = level, and whether it is an equality."""
    A_eq, A_ub = lp._data.A_eq, lp._data.A_ub
    blocks = [
        (A_eq, lp.b_eq),
        (A_ub, lp.b_ub),
        (A_ub, lp.b_lb),
        (np.eye(2), lp.lower),
        (np.eye(2), lp.upper),
    ]
    for index, (matrix, levels) in enumerate(blocks):
        if levels is not None:
            rows = np.asarray(to_dense(matrix))
            for normal, level in zip(rows, np.asarray(levels), strict=True):
                if np.isfinite(level) and normal.any():
                    yield normal, level, index == 0
