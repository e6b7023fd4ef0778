"""The `jaxlp` command."""

from __future__ import annotations

import argparse
import contextlib
import inspect
import json
import math
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import optax

from jaxlp import __version__, plot, steps
from jaxlp._batch.batch import batch_options
from jaxlp._batch.explain import explain_job
from jaxlp._cli.conflict import conflict_lines, conflict_report
from jaxlp._cli.demo import run_demo
from jaxlp._cli.sensitivity import for_json, report_lines, sensitivity_report
from jaxlp._core.methods import barrier_newton, predictor_corrector
from jaxlp._extras import import_extra
from jaxlp._files.read import read_model
from jaxlp._modelling.conflict import conflict
from jaxlp._modelling.model import Model
from jaxlp._runtime import disk
from jaxlp._solution import Solution, Status
from jaxlp._solve.options import prepare
from jaxlp._solve.solve import solve
from jaxlp._solve.trace import History, trace

USAGE_ERROR = 64
_METHODS: dict[str, Any] = {
    "predictor-corrector": predictor_corrector,
    "barrier-newton": barrier_newton,
}
_RULES: dict[str, Any] = {
    "adaptive": steps.adaptive,
    "fixed": lambda alpha=0.5, tau=0.5: steps.fixed(alpha, tau),
    "vanishing": lambda first=0.1, decay=0.8: steps.vanishing(
        optax.exponential_decay(first, 1, decay)
    ),
    "gap-capped": steps.gap_capped,
    "gap-ratio": steps.gap_ratio,
    "steepest-descent": steps.steepest_descent,
}
_EXIT_CODES = (
    "exit codes: 0 optimal, 1 iteration limit, 2 infeasible, 3 unbounded, 4 numerical error, "
    f"5 a file could not be read, solved or written, {USAGE_ERROR} wrong usage. "
    "With several files, the highest."
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.print_usage(sys.stderr)
        self.exit(USAGE_ERROR, f"{self.prog}: {message}\n")  # argparse's 2 would mean infeasible


def _step_rule(text: str) -> steps.StepRule:
    name, _, parameters = text.partition(":")
    factory = _RULES.get(name.replace("_", "-"))
    if factory is None:
        raise argparse.ArgumentTypeError(
            f"unknown rule {name!r}; expected one of {', '.join(_RULES)}"
        )
    try:
        return factory(*(float(number) for number in parameters.split(",") if number))
    except (TypeError, ValueError) as error:
        names = ",".join(inspect.signature(factory).parameters) or "no parameters"
        raise argparse.ArgumentTypeError(f"{name} takes {names}: {error}") from None


def _at_least_zero(kind: type) -> Any:
    def number(text: str) -> Any:
        if not 0 <= kind(text) < math.inf:
            raise ValueError(text)
        return kind(text)

    number.__name__ = f"non-negative {kind.__name__}"
    return number


def _parser() -> _Parser:
    parser = _Parser(prog="jaxlp", description="Linear programming in JAX.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="solve and differentiate a batch of shortest paths")
    add = commands.add_parser(
        "solve", help="solve MPS or LP files", epilog=_EXIT_CODES
    ).add_argument
    add(
        "files",
        nargs="+",
        metavar="FILE",
        help="MPS or LP, plain or compressed; - for standard input",
    )
    add("--json", action="store_true", help="print one JSON object a line, for each file")
    add(
        "--solution",
        metavar="OUT",
        type=Path,
        help="write the solution as JSON, under the model's names",
    )
    add(
        "--method",
        type=lambda name: name.replace("_", "-"),
        choices=_METHODS,
        default="predictor-corrector",
    )
    add("--step-rule", type=_step_rule, metavar="RULE[:P,...]", help=f"one of {', '.join(_RULES)}")
    add("--tol", type=_at_least_zero(float), help="relative tolerance (default 1e-8)")
    add("--max-iters", type=_at_least_zero(int), help="iteration limit (default 300)")
    add("--memory-limit", type=_at_least_zero(float), metavar="GIB", help="default 4")
    add("--relax-integers", action="store_true", help="solve an integer model's LP relaxation")
    add("--ranging", action="store_true", help="print the sensitivity report of an optimal basis")
    add("--conflict", action="store_true", help="if infeasible, name what cannot all hold")
    add("--no-cache", action="store_true", help="neither read nor keep compiled programs")
    add("--explain", action="store_true", help="first say how it will be solved, to standard error")
    add("--log", action="store_true", help="print each iteration, to standard error")
    add("--plot", metavar="IMAGE", type=Path, help="draw the convergence curves")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    args = parser.parse_args(argv)
    if args.command == "demo":
        return 0 if run_demo() else Status.NUMERICAL_ERROR.value
    if args.solution and len(args.files) > 1:
        parser.error("--solution takes one FILE")
    for output in filter(None, (args.solution, args.plot)):
        if output.resolve() in (Path(file).resolve() for file in args.files):
            parser.error(f"{output} is an input; it would be overwritten")
        if not output.parent.is_dir():
            parser.error(f"cannot write {output}: there is no folder {output.parent}")

    histories: dict[str, History] = {}
    with disk.used(not args.no_cache):
        code = max(_solve_file(file, args, histories) for file in args.files)
    if histories:
        try:
            figure = import_extra("matplotlib.figure", "plot").Figure(layout="constrained")
            plot.convergence(
                histories if len(histories) > 1 else histories.popitem()[1], ax=figure.subplots()
            )
            figure.savefig(args.plot)
        except (OSError, ValueError, ImportError) as error:
            print(f"jaxlp: cannot draw {args.plot}: {error}", file=sys.stderr)
            return Status.INVALID_INPUT.value
    return code


def _solve_file(file: str, args: argparse.Namespace, histories: dict[str, History]) -> int:
    options = {
        "method": _METHODS[args.method](args.step_rule),
        "tol": args.tol,
        "max_iters": args.max_iters,
        "verbose": args.log,
        "memory_limit": args.memory_limit and args.memory_limit * 2**30,
        "vertex": args.ranging,
    }
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            model = read_model(file, relax_integers=args.relax_integers)
        for warning in caught:
            print(f"jaxlp: warning: {warning.message}", file=sys.stderr)
        if args.explain:
            checked = batch_options(**options)
            job = prepare(model.lp, checked, tracing=bool(args.plot))
            print(explain_job(job, checked), file=sys.stderr)
        start = time.perf_counter()
        with contextlib.redirect_stdout(sys.stderr):
            if args.plot:
                histories[file] = trace(model.lp, **options)
            solution = histories[file].solution if args.plot else solve(model.lp, **options)
        status, objective = Status(int(solution.status)), float(solution.fun)
        report: dict[str, Any] = {
            "file": file,
            "status": status.name,
            "objective": objective if math.isfinite(objective) else None,
            "iterations": int(solution.nit),
            "seconds": round(time.perf_counter() - start, 3),
            "message": status.message,
        }
        line = (
            f"{file}: {status.name}  objective {objective:.12g}  "
            f"iterations {report['iterations']}  time {report['seconds']:.2f} s"
        )
        if args.ranging and solution.basis is not None and solution.basis[0] >= 0:
            sensitivity = sensitivity_report(model, solution, options["memory_limit"])
            report["ranging"] = for_json(sensitivity)
            line = "\n".join([line, *report_lines(sensitivity)])
        elif args.ranging:
            print(f"jaxlp: {file} has no optimal basis, and so no ranges", file=sys.stderr)
        if args.conflict and status == Status.INFEASIBLE:
            limits = {name: options[name] for name in ("tol", "max_iters", "memory_limit")}
            report["conflict"] = conflict_report(model, conflict(model.lp, **limits))
            line = "\n".join([line, *conflict_lines(model, report["conflict"])])
        elif args.conflict:
            print(f"jaxlp: {file} is not proved infeasible, so has no conflict", file=sys.stderr)
        elif status == Status.INFEASIBLE and not args.json:
            line += "  (--conflict says why)"
        print(json.dumps(report) if args.json else line, flush=True)
        if args.solution:
            args.solution.write_text(json.dumps(report | _named(model, solution), indent=1) + "\n")
    except (OSError, ValueError, ImportError, MemoryError) as error:
        message = (
            f"{error.filename}: {error.strerror}" if isinstance(error, OSError) else str(error)
        )
        if isinstance(error, MemoryError) and "memory_limit" not in message:
            message = f"{file}: memory ran out while the model was read or solved"
        print(f"jaxlp: {message}", file=sys.stderr)
        if args.json:
            print(
                json.dumps({"file": file, "status": Status.INVALID_INPUT.name, "message": message})
            )
        return Status.INVALID_INPUT.value
    return status.value


def _named(model: Model, solution: Solution) -> dict[str, dict[str, float]]:
    def by_column(values: Any) -> dict[str, float]:
        return dict(zip(model.column_names, np.asarray(values).tolist(), strict=True))

    def by_row(duals: Any) -> dict[str, float]:
        values = np.concatenate([duals.u_eq, duals.u_ub]).tolist()
        return dict(zip(model.eq_names + model.ub_names, values, strict=True))

    if solution.status == Status.INFEASIBLE:
        return {"certificate": by_row(solution.certificate)}
    if solution.status == Status.UNBOUNDED:
        return {"x": by_column(solution.x), "certificate": by_column(solution.certificate.x)}
    return {
        "x": by_column(solution.x),
        "reduced_costs": by_column(solution.v),
        "duals": by_row(solution),
    }
