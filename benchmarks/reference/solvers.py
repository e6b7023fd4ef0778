"""jaxlp and its peers. Each takes a `Batch`, and returns a call that gives its objectives.

An objective is +inf if the solver calls the instance infeasible, and NaN if it fails.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxlp
from benchmarks.problems.families import Batch

Run = Callable[[], Any]
_DECIDED = (jaxlp.Status.OPTIMAL, jaxlp.Status.INFEASIBLE)


def completed(problem: dict[str, Any]) -> dict[str, Any]:
    n, dtype = len(problem["c"]), problem["c"].dtype
    empty = {
        "A_eq": np.zeros((0, n)),
        "b_eq": np.zeros(0),
        "A_ub": np.zeros((0, n)),
        "b_ub": np.zeros(0),
    }
    defaults = empty | {"lower": np.zeros(n), "upper": np.full(n, np.inf)}
    return {name: value.astype(dtype) for name, value in defaults.items()} | problem


def inequality_rows(p: dict[str, Any], library: Any = np, lower: bool = True) -> tuple[Any, Any]:
    """G x ≤ h, with the finite bounds as rows."""
    identity = np.eye(len(p["c"]), dtype=p["c"].dtype)
    low, high = np.isfinite(p["lower"]) & lower, np.isfinite(p["upper"])
    G = library.concatenate([p["A_ub"], -identity[low], identity[high]])
    return G, library.concatenate([p["b_ub"], -p["lower"][low], p["upper"][high]])


def mapped(batch: Batch, solve: Callable[[dict[str, Any]], Any]) -> partial[Any]:
    """`jit(vmap(solve))`, with the shared data closed over."""
    run = jax.jit(jax.vmap(lambda own: solve(batch.shared | own)))
    return partial(run, jax.device_put(batch.varying))


def _objectives(run: Run) -> Run:
    """The whole solution is computed, as it would be for a user; the objectives are read after."""

    def objectives() -> Any:
        solution = jax.block_until_ready(run())
        return np.where(np.isin(solution.status, _DECIDED), np.asarray(solution.fun), np.nan)

    return objectives


def with_jaxlp(batch: Batch, **options: Any) -> Run:
    jaxlp.precompile(jaxlp.LP(**batch.shared, **batch.varying), share_basis=False, **options)
    return _objectives(mapped(batch, lambda p: jaxlp.solve(jaxlp.LP(**p), **options)))


def with_eager_jaxlp(batch: Batch, **options: Any) -> Run:
    return _objectives(
        partial(jaxlp.solve_batch, jaxlp.LP(**batch.shared, **batch.varying), **options)
    )


def with_jaxlp_on_all_devices(batch: Batch, **options: Any) -> Run:
    def solve(own: dict[str, Any]) -> Any:
        return jaxlp.solve_batch(jaxlp.LP(**batch.shared, **own), devices=jax.devices(), **options)

    return _objectives(partial(jax.jit(solve), jax.device_put(batch.varying)))


def _ranged(batch: Batch) -> tuple[Any, ...]:
    """A, which is CSC if it is shared; and for each instance c, the bounds and the rows' limits."""
    given, n = batch.shared | batch.varying, batch.shape[1]
    blocks = {name[2:]: given[name] for name in ("A_eq", "A_ub") if name in given}
    eq, ub = (blocks[kind].shape[-2] if kind in blocks else 0 for kind in ("eq", "ub"))

    def full(name: str, length: int, default: float = 0.0) -> np.ndarray:
        return np.array(
            np.broadcast_to(given.get(name, default), (len(batch), length)), float, order="C"
        )

    if any(a.ndim == 3 for a in blocks.values()):
        A = np.concatenate(
            [np.broadcast_to(a, (len(batch), *a.shape[-2:])) for a in blocks.values()], 1
        )
    else:
        A = scipy.sparse.vstack([scipy.sparse.csr_array(a) for a in blocks.values()], "csc")
        A.eliminate_zeros()
    b = full("b_eq", eq)
    limits = np.hstack([b, full("b_lb", ub, -np.inf)]), np.hstack([b, full("b_ub", ub)])
    return A, full("c", n), full("lower", n), full("upper", n, np.inf), *limits


def with_highs(batch: Batch, start: str) -> Run:
    """One object, with no presolve, that is told only what differs from the last instance.

    `start` is "cold", or the simplex that goes on from the last basis: "primal" or "dual".
    """
    import highspy

    A, c, lower, upper, low, high = _ranged(batch)
    # The first solve of a process fixes the number of threads, and HiGHS then refuses any other.
    highspy.Highs.resetGlobalScheduler(True)
    highs, optimal = highspy.Highs(), highspy.HighsModelStatus.kOptimal
    options = {"output_flag": False, "presolve": "off", "threads": 1}
    for option in (options | {"simplex_strategy": 4 if start == "primal" else 1}).items():
        highs.setOptionValue(*option)

    def model(k: int) -> Any:
        lp, own = highspy.HighsLp(), scipy.sparse.csc_array(A[k]) if A.ndim == 3 else A
        lp.num_row_, lp.num_col_ = own.shape
        lp.col_cost_, lp.col_lower_, lp.col_upper_ = c[k], lower[k], upper[k]
        lp.row_lower_, lp.row_upper_ = low[k], high[k]
        lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = (
            own.indptr,
            own.indices,
            own.data,
        )
        return lp

    def edits(k: int) -> list[Run]:
        entries = np.argwhere(A[k] != A[k - 1]).tolist() if A.ndim == 3 else []
        if len(entries) > 2 * A.shape[-2]:
            return [partial(highs.passModel, model(k))]
        found: list[Run] = [partial(highs.changeCoeff, i, j, A[k, i, j]) for i, j in entries]
        for change, arrays in (
            (highs.changeColsCost, [c]),
            (highs.changeColsBounds, [lower, upper]),
            (highs.changeRowsBounds, [low, high]),
        ):
            if len(moved := np.flatnonzero(sum(a[k] != a[k - 1] for a in arrays)).astype(np.int32)):
                found.append(partial(change, len(moved), moved, *(a[k, moved] for a in arrays)))
        return found + [highs.clearSolver] * (start == "cold" or len(batch) == 1)

    highs.passModel(model(-1))
    highs.run()  # on the last instance, so that every call starts alike
    every_edit = list(map(edits, range(len(batch))))

    def run() -> Any:
        objectives = np.empty(len(batch))
        for k, own in enumerate(every_edit):
            for edit in own:
                edit()
            highs.run()
            status = highs.getModelStatus()
            failed = np.inf if status == highspy.HighsModelStatus.kInfeasible else np.nan
            objectives[k] = highs.getObjectiveValue() if status == optimal else failed
        return objectives

    return run


def moreau_solver(batch: Batch, direct: bool, **settings: Any) -> tuple[Any, Run]:
    """The compiled solver, and a call that gives x. `direct` states x ≥ 0 as a cone on x."""
    import moreau

    problems = [completed(batch.instance(k)) for k in range(len(batch))]
    first, own_matrix = problems[0], bool({"A_eq", "A_ub"} & set(batch.varying))
    direct = direct and not first["lower"].any()

    def rows(p: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        G, h = inequality_rows(p, lower=not direct)
        return np.vstack([p["A_eq"], G]), np.concatenate([p["b_eq"], h])

    A = scipy.sparse.csr_array(rows(first)[0])
    (m, n), equalities = A.shape, len(first["b_eq"])
    values = np.stack([rows(p)[0][A.nonzero()] for p in problems]) if own_matrix else A.data
    b = np.stack([rows(p)[1] for p in problems])
    on_x = [moreau.DirectConeSpec(kind="nonneg", indices=list(range(n)))] if direct else []
    device = "cpu" if jax.default_backend() == "cpu" else "cuda"
    solver = moreau.CompiledSolver(
        n,
        m,
        np.zeros(n + 1, int),
        np.zeros(0, int),
        A.indptr,
        A.indices,
        moreau.Cones(num_zero_cones=equalities, num_nonneg_cones=m - equalities, dir_cones=on_x),
        moreau.Settings(solver="ipm", device=device, batch_size=len(batch), **settings),
    )
    solver.setup(np.zeros(0), values)

    def run() -> Any:
        if own_matrix:
            solver.setup(np.zeros((len(batch), 0)), values)
        return solver.solve(batch.varying["c"], b).x

    return solver, run


def with_moreau(batch: Batch, direct: bool) -> Run:
    _, run = moreau_solver(batch, direct)
    return lambda: np.sum(run() * batch.varying["c"], axis=-1)


def with_piqp(batch: Batch, sparse: bool) -> Run:
    """One solver, set up once and updated with what varies."""
    import piqp

    def matrix(given: Any) -> Any:
        given = scipy.sparse.csc_matrix(given)
        return given if sparse else given.toarray(order="F")

    # A sparse solver needs one pattern for all the matrices.
    matrices = {name: A for name, A in batch.varying.items() if A.ndim == 3}
    matrices = {name: np.where((A == 0) & A.any(0), 1e-300, A) for name, A in matrices.items()}
    batch = Batch(batch.shared, batch.varying | matrices)

    names = {"c": "c", "A_eq": "A", "b_eq": "b", "A_ub": "G", "b_ub": "h_u"}
    names |= {"b_lb": "h_l", "lower": "x_l", "upper": "x_u"}

    def arguments(problem: dict[str, Any]) -> dict[str, Any]:
        return {
            names[k]: matrix(a) if a.ndim == 2 else np.ascontiguousarray(a)
            for k, a in problem.items()
        }

    n = batch.shape[1]
    solver = piqp.SparseSolver() if sparse else piqp.DenseSolver()
    first = {"lower": np.zeros(n)} | batch.instance(0)
    solver.setup(
        P=matrix(scipy.sparse.csc_array((n, n)) if sparse else np.zeros((n, n))), **arguments(first)
    )
    updates = [
        arguments({name: a[k] for name, a in batch.varying.items()}) for k in range(len(batch))
    ]

    def run() -> Any:
        objectives = np.empty(len(batch))
        for k, update in enumerate(updates):
            solver.update(**update)
            status = solver.solve()
            failed = np.inf if status == piqp.PIQP_PRIMAL_INFEASIBLE else np.nan
            objectives[k] = solver.result.info.primal_obj if status == piqp.PIQP_SOLVED else failed
        return objectives

    return run


def with_daqp(batch: Batch, warm: bool) -> Run:
    """No Hessian, and bounds as bounds. `warm` keeps one model and its last active set."""
    import daqp

    equality, infeasible = 5, -1  # DAQP's codes

    def arguments(p: dict[str, Any]) -> dict[str, Any]:
        low = p.get("b_lb", np.full(len(p["b_ub"]), -np.inf))
        sizes = [len(p[name]) for name in ("c", "b_eq", "b_ub")]
        blocks = (scipy.sparse.coo_array(p[name]).toarray() for name in ("A_eq", "A_ub"))
        return {
            "f": np.array(p["c"]),  # DAQP refuses one that is read-only
            "A": np.vstack(list(blocks)),
            "bupper": np.concatenate([p["upper"], p["b_eq"], p["b_ub"]]).clip(max=1e30),
            "blower": np.concatenate([p["lower"], p["b_eq"], low]).clip(min=-1e30),
            "sense": np.repeat([0, equality, 0], sizes).astype(np.intc),
        }

    def objective(result: Any) -> float:
        _, value, flag, _ = result
        return value if flag > 0 else np.inf if flag == infeasible else np.nan

    problems = [arguments(completed(batch.instance(k))) for k in range(len(batch))]
    if not warm:
        calls = [(None, *p.values()) for p in problems]
        return lambda: np.array([objective(daqp.solve(*call)) for call in calls])

    model = daqp.Model()
    model.setup(np.zeros((batch.shape[1],) * 2), **problems[0])  # a Model refuses None
    sources = {
        "f": {"c"},
        "A": {"A_eq", "A_ub"},
        "bupper": {"b_eq", "b_ub", "b_lb", "lower", "upper"},
    }
    sources["blower"] = sources["bupper"]
    changing = [name for name, source in sources.items() if source & set(batch.varying)]
    updates = [{name: p[name] for name in changing} for p in problems]

    def run() -> Any:
        objectives = np.empty(len(batch))
        for k, update in enumerate(updates):
            model.update(**update)
            objectives[k] = objective(model.solve())
        return objectives

    return run


def with_manylp(batch: Batch) -> Run:
    """For a shared A and c. Each call starts with no bases known, and reuses those it finds."""
    import manylp

    first, b = completed(batch.instance(0)), batch.varying["b_eq"]
    m, n = first["A_eq"].shape
    # It varies only bounds, so b becomes fixed variables.
    lp = manylp.LexLP(
        A=np.c_[first["A_eq"], -np.eye(m)],
        objectives=-np.r_[first["c"], np.zeros(m)],
        col_lb=np.r_[first["lower"], b[0]],
        col_ub=np.r_[first["upper"], b[0]],
        param_cols=np.arange(n, n + m),
    )

    def run() -> Any:
        solver = manylp.BatchLPSolver(device="cpu")
        return -solver.solve_batch(solver.register_group(lp), b, b).objective[:, 0]

    return run


def qpax_objective(problem: dict[str, Any]) -> Any:
    import qpax

    p = completed(problem)
    Q = jnp.zeros((len(p["c"]),) * 2, p["c"].dtype)
    x, *_ = qpax.solve_qp(
        Q, p["c"], p["A_eq"], p["b_eq"], *inequality_rows(p, jnp), solver_tol=1e-7
    )
    return p["c"] @ x


def linrax_objective(problem: dict[str, Any]) -> Any:
    import linrax

    p = completed(problem)
    free = bool(p["lower"].any())
    G, h = inequality_rows(p, jnp, lower=free)
    blocks = {"A_ub": G, "b_ub": h} if len(h) else {}
    blocks |= {name: problem[name] for name in ("A_eq", "b_eq") if name in problem}
    return p["c"] @ linrax.linprog(p["c"], **blocks, unbounded=free)[0].x


def mpax_objective(problem: dict[str, Any]) -> Any:
    import mpax

    p = jax.tree.map(jnp.asarray, completed(problem))
    rows = (p["A_eq"], p["b_eq"], -p["A_ub"], -p["b_ub"])
    lp = mpax.create_lp(p["c"], *rows, p["lower"], p["upper"], False)
    solver = mpax.r2HPDHG(eps_abs=1e-6, eps_rel=1e-6, iteration_limit=20_000)
    return p["c"] @ solver.optimize(lp).primal_solution


def _whole(rows: int, columns: int) -> float:
    return 1


def _part_above(size: int, most_columns: int = 2000) -> Callable[[int, int], float]:
    """For a peer that cannot use sparsity: an eighth above `size` rows and columns in all."""
    return lambda rows, columns: (
        0 if columns > most_columns else 1 / 8 if rows + columns > size else 1
    )


def _each(build: Callable[..., Run], flag: str) -> tuple[Callable[[Batch], Run], ...]:
    return tuple(partial(build, **{flag: value}) for value in (True, False))


class Peer(NamedTuple):
    package: str
    builds: tuple[Callable[[Batch], Run], ...]  # the fastest counts
    share: Callable[[int, int], float] = _whole  # of a CPU batch, by its rows and columns
    needs_shared_costs: bool = False
    in_jax: bool = False  # it runs on JAX's device, in the precision asked for


PEERS = {
    "HiGHS": Peer(
        "highspy", tuple(partial(with_highs, start=s) for s in ("cold", "primal", "dual"))
    ),
    "PIQP": Peer("piqp", (partial(with_piqp, sparse=True),)),
    "PIQP dense": Peer("piqp", (partial(with_piqp, sparse=False),), _part_above(250)),
    "DAQP": Peer("daqp", _each(with_daqp, "warm"), _part_above(250)),
    "manylp": Peer("manylp", (with_manylp,), needs_shared_costs=True),
    "Moreau": Peer("moreau", _each(with_moreau, "direct")),
    "qpax": Peer("qpax", (partial(mapped, solve=qpax_objective),), _part_above(0), in_jax=True),
    "linrax": Peer(
        "linrax", (partial(mapped, solve=linrax_objective),), _part_above(100), in_jax=True
    ),
    "MPAX": Peer("mpax", (partial(mapped, solve=mpax_objective),), _part_above(0), in_jax=True),
}
