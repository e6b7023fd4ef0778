"""`read`: model files through HiGHS's reader."""

from __future__ import annotations

import dataclasses
import os
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from jaxlp._extras import import_extra
from jaxlp._files.mps import clean_mps
from jaxlp._files.text import ReadError, decode
from jaxlp._problem import LP

_LP_OPENING = re.compile(r"\s*(min|max)(imi[sz]e|imum)?\b", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class Model:
    """An `LP` with the file's own names for its columns, its `A_eq` rows and its `A_ub` rows."""

    lp: LP
    column_names: tuple[str, ...]
    eq_names: tuple[str, ...]
    ub_names: tuple[str, ...]


def read(path: str | os.PathLike[str], *, relax_integers: bool = False) -> LP:
    """Reads an MPS or CPLEX LP file, plain or gzipped. Needs the `files` extra.

    Rows with equal limits become `A_eq`, and the rest `A_ub`, both SciPy sparse.

    Args:
        path: the file. Its contents decide the format, encoding and compression.
        relax_integers: read an integer model as its LP relaxation instead of refusing it.

    Raises:
        ReadError: if the file is malformed or is not an LP. The message names the cause.
        OSError: if it cannot be opened.
    """
    return read_model(path, relax_integers=relax_integers).lp


def read_model(path: str | os.PathLike[str], *, relax_integers: bool = False) -> Model:
    """`read`, keeping the names of the rows and columns."""
    highspy = import_extra("highspy", "files")
    try:
        text = decode(Path(path).read_bytes())
        uncommented = re.sub(r"[ \t]+", " ", re.sub(r"\\.*", "", text))
        if _LP_OPENING.match(uncommented) or re.search(r"\.lp(\.gz)?$", str(path), re.IGNORECASE):
            _check_lp_text(uncommented)
            model = _highs_model(highspy, uncommented + "\n", "model.lp")
            rows, columns = model.lp_.row_names_, model.lp_.col_names_
        else:
            mps = clean_mps(text)
            for note in sorted(mps.notes):
                warnings.warn(f"{path}: {note}", stacklevel=2)
            model = _highs_model(highspy, "\n".join([*mps.lines, ""]), "model.mps")
            rows, columns = list(mps.rows), list(mps.columns)
        _check_linear(highspy, model, relax_integers)
        return _converted(highspy, model.lp_, rows, columns)
    except ValueError as error:
        raise ReadError(f"{path}: {error}") from None


def _check_lp_text(text: str) -> None:
    if not _LP_OPENING.match(text):
        raise ReadError("expected an LP file to begin with 'minimize' or 'maximize'")
    if not re.search(r"(^|\s)end\s*$", text, re.IGNORECASE):
        raise ReadError("the file is truncated: it does not finish with 'end'")
    if re.search(r"\[[^\]]*[*^][^\]]*\]", text):
        raise ReadError("this is a quadratic model, not an LP")
    if comma := re.search(r"(?<![^\s<>=+:-])\d+,\d+", text):
        raise ReadError(f"{comma.group()!r} is not a number; write decimals with a point")
    # HiGHS would read two terms with no sign between them as a sum.
    for number, line in enumerate(text.split("\n"), 1):
        if re.match(r"\s*(gen|bin|int|semi|sos)\w*(-continuous)?\s*$", line, re.IGNORECASE):
            break
        bare = re.sub(
            r"[^\s:]+\s*:|(?<!\S)(subject to|such that|s\.?t\.?|bounds?|free|end|"
            r"(min|max)(imi[sz]e|imum)?)(?!\S)",
            ";",
            line,
            flags=re.IGNORECASE,
        )
        if pair := re.search(
            r"(?<![^\s+;-])(?!inf)[^\s\d.;<>=+-][^\s;<>=+-]*\s+[^\s;<>=+-]+", bare, re.IGNORECASE
        ):
            raise ReadError(
                f"line {number}: expected a sign or a comparison within {pair.group()[:40]!r}"
            )


def _highs_model(highspy: Any, text: str, name: str) -> Any:
    highs = highspy.Highs()
    with tempfile.TemporaryDirectory() as folder:
        source, log = Path(folder, name), Path(folder, "log")
        source.write_text(text, encoding="utf-8")
        options = {
            "log_to_console": False,
            "log_file": str(log),
            "small_matrix_value": 1e-12,
            "large_matrix_value": 1e300,
            "infinite_cost": 1e300,
        }
        for option, value in options.items():
            highs.setOptionValue(option, value)
        status = highs.readModel(str(source))
        highs.setOptionValue("log_file", "")
        messages = log.read_text(errors="replace").replace(str(source), "the file")
    notes = "; ".join(
        " ".join(note.split())
        for note in re.findall(r"^(?:ERROR|WARNING):(.*)", messages, re.MULTILINE)
    )
    if status == highspy.HighsStatus.kError:
        raise ReadError(f"the file is malformed: {notes or 'its syntax is not recognised'}")
    if re.search(r"ignor|duplicate", notes, re.IGNORECASE):
        warnings.warn(f"while reading the model: {notes}", stacklevel=4)
    return highs.getModel()


def _check_linear(highspy: Any, model: Any, relax_integers: bool) -> None:
    kinds = set(model.lp_.integrality_)
    if not model.lp_.num_col_:
        raise ReadError("the model has no variables")
    if model.hessian_.dim_:
        raise ReadError("this is a quadratic model, not an LP")
    if kinds - {highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger}:
        raise ReadError("this model has semi-continuous variables, and is not an LP")
    if highspy.HighsVarType.kInteger in kinds and not relax_integers:
        raise ReadError(
            "this is an integer model; to solve its LP relaxation, "
            "pass relax_integers=True (--relax-integers)"
        )


def _converted(highspy: Any, lp: Any, rows: list[str], columns: list[str]) -> Model:
    entries = (lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_)
    A = scipy.sparse.csc_array(entries, shape=(lp.num_row_, lp.num_col_), dtype=float).tocsr()
    low, high = np.array(lp.row_lower_), np.array(lp.row_upper_)
    eq, ub = np.flatnonzero(low == high), np.flatnonzero(low != high)
    blocks = {"A_eq": A[eq], "b_eq": high[eq]} if len(eq) else {}
    if len(ub):
        blocks |= {
            "A_ub": A[ub],
            "b_ub": high[ub],
            "b_lb": low[ub] if np.isfinite(low[ub]).any() else None,
        }
    problem = LP(
        np.array(lp.col_cost_),
        **blocks,
        lower=np.array(lp.col_lower_),
        upper=np.array(lp.col_upper_),
        offset=lp.offset_,
        maximize=lp.sense_ == highspy.ObjSense.kMaximize,
    )
    return Model(problem, tuple(columns), tuple(rows[i] for i in eq), tuple(rows[i] for i in ub))
