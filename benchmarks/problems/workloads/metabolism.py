"""Flux balance analysis of metabolic models."""

from __future__ import annotations

import gzip
from typing import Any
from xml.etree import ElementTree

import numpy as np
import scipy.sparse as sp

from benchmarks.problems.workloads.sources import (
    Arguments,
    Random,
    optima,
    shipped,
)


def _best_growth(model: str) -> tuple[Arguments, list[str]]:
    """The problem, and the names of its reactions."""
    with gzip.open(shipped("cobra", f"data/{model}.xml.gz")) as file:
        root = ElementTree.parse(file).getroot()

    def found(element: Any, path: str) -> list[dict[str, str]]:
        return [{k.split("}")[-1]: v for k, v in e.attrib.items()} for e in element.findall(path)]

    value = {p["id"]: float(p["value"]) for p in found(root, ".//{*}parameter")}
    row = {s["id"]: i for i, s in enumerate(found(root, ".//{*}species"))}
    reactions = found(root, ".//{*}reaction")
    S = sp.lil_array((len(row), n := len(reactions)))
    for j, reaction in enumerate(root.findall(".//{*}reaction")):
        for side, sign in (("Reactants", -1), ("Products", 1)):
            for s in found(reaction, f"{{*}}listOf{side}/*"):
                S[row[s["species"]], j] += sign * float(s["stoichiometry"])
    lp = {k: np.array([value[r[k + "FluxBound"]] for r in reactions]) for k in ("lower", "upper")}
    lp |= dict(A_eq=S.tocsr(), b_eq=np.zeros(len(row)))
    names = [reaction["id"] for reaction in reactions]
    growth = names.index(found(root, ".//{*}fluxObjective")[0]["reaction"])
    return lp | dict(c=-np.eye(1, n, growth)[0]), names


def flux_variability(batch: int, rng: Random, model: str) -> Arguments:
    """The least and then the greatest flux of a sample of reactions, at 90% of the best growth."""
    lp, _ = _best_growth(model)
    n = len(growth := lp.pop("c"))
    lp["lower"][growth.argmin()] = -0.9 * optima(lp, growth[None])[0]
    chosen = np.eye(n)[np.sort(rng.choice(n, batch // 2, batch > 2 * n))]
    return lp | dict(c=np.vstack([chosen, -chosen]))


def knockouts(batch: int, rng: Random, model: str) -> Arguments:
    """The best growth with one random reaction shut, as in cobra's single deletions."""
    lp, names = _best_growth(model)
    shut = rng.random((batch, len(names))).argsort(1).argsort(1) < 1
    return lp | {side: np.where(shut, 0, lp[side]) for side in ("lower", "upper")}


def dynamic_fba(batch: int, rng: Random) -> Arguments:
    """One step of a spatial model of E. coli core. Each cell has its Michaelis-Menten uptakes."""
    lp, names = _best_growth("textbook")
    lower = np.tile(lp["lower"], (batch, 1))
    for name, most in (("glc__D", 10), ("o2", 15), ("ac", 2.5)):
        level = rng.lognormal(0.5, 1.5, batch)
        lower[:, names.index(f"R_EX_{name}_e")] = -most * level / (1 + level)
    return lp | dict(lower=lower)
