"""`write`: an `LP` as an MPS file."""

from __future__ import annotations

import math
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

from jaxlp._files.compression import compressed
from jaxlp._files.mps_names import Names, names_for
from jaxlp._files.read import has_lp_suffix
from jaxlp._files.writers import LOWER_HALF, OWN_HEADER
from jaxlp._inputs import is_traced, on_host
from jaxlp._modelling.model import Model
from jaxlp._problem import LP, require_lp, thawed

_NO_LIMIT = 1e30


class _Row(NamedTuple):
    name: str
    source: int  # the row of the stacked matrices
    kind: str
    side: float
    width: float | None = None


def write(lp: LP | Model, path: str | os.PathLike[str]) -> None:
    """Saves one problem as free MPS, to the last digit. A failed write leaves an old file whole.

    A `Model` keeps its names, and a warning tells of any that MPS cannot hold. An `LP`'s columns
    are named x0, x1, …, and its rows eq0, … and ub0, …. A path that ends in .gz, .bz2 or .xz is
    compressed. For one instance of a batch, pass `lp[index]`.

    Args:
        lp: an `LP` or a `Model` of one problem, with concrete arrays.
        path: the file to write.

    Returns:
        Nothing.

    Example:
        >>> lp = jaxlp.LP([1, 2], A_eq=[[1, 1]], b_eq=[1])
        >>> jaxlp.write(lp, "small.mps.gz")
    """
    model = lp if isinstance(lp, Model) else _numbered(lp)
    _write(model, Path(path))


def _write(model: Model, path: Path) -> None:
    lp = thawed(model.lp)
    if is_traced(lp):
        raise ValueError("lp is traced; write it outside jit, vmap and grad")
    if lp.batch_shape:
        raise ValueError(
            f"lp has the batch axes {lp.batch_shape}; expected one problem, such as lp[0]"
        )
    if has_lp_suffix(path):
        raise ValueError(f"{path} is named as an LP file, but write saves MPS; use the suffix .mps")
    lp = jax.tree.map(lambda a: on_host(a).astype(float), lp).replace()  # which checks for NaN
    text = "".join(f"{line}\n" for line in _lines(lp, names_for(model)))
    _replace(path.resolve(), compressed(text.encode(), path.suffix.lower()))


def _numbered(lp: LP) -> Model:
    require_lp(lp)
    counts = {"x": lp._data.c.shape[-1], "eq": lp._data.equalities, "ub": lp._data.inequalities}
    return Model(lp, *(tuple(f"{stem}{k}" for k in range(n)) for stem, n in counts.items()))


def _replace(path: Path, content: bytes) -> None:
    if path.exists() and not path.is_file():  # such as a pipe, which must stay what it is
        path.write_bytes(content)
        return
    draft = path.with_name(f".jaxlp-{secrets.token_hex(8)}")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def _inequality(name: str, source: int, low: float, high: float) -> list[_Row]:
    if low == -math.inf:
        return [_Row(name, source, "L", _NO_LIMIT if high == math.inf else high)]
    if high == math.inf:
        return [_Row(name, source, "G", low)]
    # A reader adds the range to one limit. Where no float gives the other exactly, two rows do.
    width = high - low
    for near in (
        (width, math.nextafter(width, 0), math.nextafter(width, math.inf))
        if 0 <= width < 1e19
        else ()
    ):
        if high - near == low:
            return [_Row(name, source, "L", high, near)]
        if low + near == high:
            return [_Row(name, source, "G", low, near)]
    return [_Row(name, source, "L", high), _Row(name + LOWER_HALF, source, "G", low)]


def _rows(lp: LP, names: list[str]) -> list[_Row]:
    m_eq, m_ub = lp._data.equalities, lp._data.inequalities
    rows = [_Row(names[i], i, "E", float(lp.b_eq[i])) for i in range(m_eq)]
    for i in range(m_ub):
        low = -math.inf if lp.b_lb is None else float(lp.b_lb[i])
        rows += _inequality(names[m_eq + i], m_eq + i, low, float(lp.b_ub[i]))
    return rows


def _bounds(entry: str, lower: float, upper: float) -> Iterator[str]:
    if lower == upper:
        yield f" FX {entry} {lower!r}"
    elif lower == -math.inf:
        yield f" {'FR' if upper == math.inf else 'MI'} {entry}"
    elif lower != 0 or upper < 0:
        yield f" LO {entry} {lower!r}"
    if lower != upper != math.inf:
        yield f" UP {entry} {upper!r}"


def _lines(lp: LP, names: Names) -> Iterator[str]:
    rows, n = _rows(lp, names.rows), len(lp.c)
    blocks: list[Any] = [
        np.zeros((0, n)),
        *(block for block in (lp.A_eq, lp.A_ub) if block is not None),
    ]
    stacked = scipy.sparse.vstack([*map(scipy.sparse.csr_array, blocks)], format="csr")
    A = stacked[np.array([row.source for row in rows], int)].tocsc()

    yield from (OWN_HEADER, "NAME LP", *(("OBJSENSE", "    MAX") * lp.maximize), "ROWS")
    yield f" N {names.objective}"
    yield from (f" {row.kind} {row.name}" for row in rows)
    yield "COLUMNS"
    for j, cost in enumerate(lp.c.tolist()):
        yield f" {names.columns[j]} {names.objective} {cost!r}"
        own = slice(*A.indptr[j : j + 2])
        yield from (
            f" {names.columns[j]} {rows[i].name} {a!r}"
            for i, a in zip(A.indices[own], A.data[own].tolist(), strict=True)
            if a
        )
    yield "RHS"
    yield from [f" {names.limits} {names.objective} {-float(lp.offset)!r}"] * bool(lp.offset)
    yield from (f" {names.limits} {row.name} {row.side!r}" for row in rows if row.side)
    if ranged := [row for row in rows if row.width is not None]:
        yield from ("RANGES", *(f" {names.ranges} {row.name} {row.width!r}" for row in ranged))
    yield "BOUNDS"
    for j, (lower, upper) in enumerate(zip(lp.lower.tolist(), lp.upper.tolist(), strict=True)):
        yield from _bounds(f"{names.bounds} {names.columns[j]}", lower, upper)
    yield "ENDATA"
