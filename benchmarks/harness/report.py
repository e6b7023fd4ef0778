"""The table and the plot of a speed run."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness.timing import figure, print_table
from benchmarks.problems import workloads
from benchmarks.problems.families import CORE
from benchmarks.reference.solvers import PEERS
from jaxlp._extras import import_extra

_GROUPS = {
    "core families": CORE,
    "workloads": workloads.WORKLOADS,
    "close scenarios": workloads.SCENARIOS,
    "spread ones": workloads.SPREAD,
    "varied ones": workloads.VARIED,
}


def _names(report: dict[str, Any]) -> list[str]:
    return list(dict.fromkeys(name for result in report["results"] for name in result["solvers"]))


def _time(result: dict[str, Any], name: str) -> float:
    return result["solvers"].get(name, {}).get("microseconds") or np.nan


def lead(result: dict[str, Any]) -> float:
    """The fastest peer's time over jaxlp's."""
    return np.fmin.reduce([_time(result, name) for name in PEERS]) / _time(result, "jaxlp")


def print_report(report: dict[str, Any]) -> None:
    def cell(result: dict[str, Any], name: str) -> str:
        entry = result["solvers"].get(name)
        if entry is None or not entry["correct"]:
            return "–" if entry is None else "wrong"
        return figure(entry["microseconds"]) + (
            f" ({entry['correct']:.1%})" if entry["correct"] < 1 else ""
        )

    names, results = _names(report), report["results"]
    print("Microseconds per correct LP; in brackets, the share that was correct.\n")
    print_table(
        ["problems", "size", "batch", *names, "lead", "jaxlp compiles in"],
        (
            [
                r["family"],
                r["size"],
                r["batch"],
                *(cell(r, name) for name in names),
                f"{lead(r):.2f}×" if lead(r) > 0 else "–",
                f"{r['solvers']['jaxlp']['compile_seconds']:.1f} s",
            ]
            for r in results
        ),
    )
    print()
    for words, group in _GROUPS.items():
        if leads := [lead(r) for r in results if r["family"] in group and lead(r) > 0]:
            mean = np.exp(np.mean(np.log(leads)))
            print(f"Geometric mean of the lead on {len(leads)} {words}: {mean:.2f}×")


def draw_leads(report: dict[str, Any], path: Path) -> None:
    leads = {result["family"]: lead(result) for result in report["results"]}
    canvas = import_extra("matplotlib.figure", "plot").Figure((9, 3.6), layout="constrained")
    ax, names = canvas.subplots(), sorted(leads, key=leads.__getitem__, reverse=True)
    colours = ["C0" if leads[name] >= 1 else "C3" for name in names]
    ax.bar(names, [leads[name] - 1 for name in names], bottom=1, color=colours)
    ax.set_yscale("log", base=2)
    ax.yaxis.set_major_formatter("{x:g}×")
    ax.set(ylabel="times as fast as the best\nof HiGHS, PIQP and DAQP", xlim=(-1, len(names)))
    ax.tick_params("x", labelrotation=90, labelsize=8)
    ax.axhline(1, color="black", lw=0.8)
    ax.grid(axis="y", alpha=0.3)
    canvas.savefig(path, dpi=110)


def draw(report: dict[str, Any], path: Path) -> None:
    """One row for each family, or one panel for each if the batch size was swept."""
    results = report["results"]
    families = list(dict.fromkeys(result["family"] for result in results))
    swept = len(results) > len(families)
    size = (4 * len(families) + 1.5, 3.5) if swept else (8, 1.5 + 0.32 * len(families))
    canvas = import_extra("matplotlib.figure", "plot").Figure(size, layout="constrained")
    axes = canvas.subplots(1, len(families) if swept else 1, squeeze=False)[0]
    for name, marker in zip(_names(report), "osD^v<>PX*", strict=False):
        if not swept:
            axes[0].semilogx(
                [_time(r, name) for r in results],
                families,
                marker,
                label=name,
                ms=9 if name == "jaxlp" else 5,
            )
            continue
        for ax, family in zip(axes, families, strict=True):
            rows = [result for result in results if result["family"] == family]
            ax.loglog(
                [r["batch"] for r in rows],
                [_time(r, name) for r in rows],
                marker=marker,
                label=name,
            )
            ax.set(title=family, xlabel="batch size", ylabel="µs per LP")
    if not swept:
        axes[0].set(xlabel="µs per LP (further left is faster)")
        axes[0].invert_yaxis()
        axes[0].grid(alpha=0.3)
    canvas.legend(*axes[0].get_legend_handles_labels(), loc="outside right upper")
    host = report["machine"]
    where = (
        f"{host['cpu']}, {host['cores']} core(s)"
        if host["platform"] == "cpu"
        else host["devices"][0]
    )
    canvas.suptitle(f"{where}, {report['dtype']}")
    canvas.savefig(path, dpi=110)
