"""`read`: a model file as an `LP`."""

from __future__ import annotations

import os
import re
import sys
import warnings
from pathlib import Path

from jaxlp._files.compression import SUFFIXES, expanded
from jaxlp._files.draft import Draft
from jaxlp._files.lp_format import SENSE, read_lp
from jaxlp._files.lp_tokens import BLANK
from jaxlp._files.mps import read_mps
from jaxlp._files.text import ReadError, decode
from jaxlp._files.writers import apply_lp_conventions, apply_mps_conventions
from jaxlp._modelling.model import Model
from jaxlp._problem import LP

_MOST_WARNINGS = 10


def read(path: str | os.PathLike[str], *, relax_integers: bool = False) -> LP:
    """Reads an MPS or CPLEX LP file, plain or compressed with gzip, bzip2 or xz.

    Rows with equal limits become `A_eq`, and the rest `A_ub`, both SciPy sparse. Where the file is
    ambiguous, a warning says how it was read.

    Args:
        path: the file, or "-" for standard input. Its contents decide the format, encoding and
            compression.
        relax_integers: read an integer model as its LP relaxation instead of refusing it.

    Raises:
        ReadError: if the file is malformed or is not an LP. The message names the cause.
        OSError: if it cannot be opened.

    Returns:
        The `LP`.

    Example:
        >>> lp = jaxlp.LP([1, 2], A_eq=[[1, 1]], b_eq=[1])
        >>> jaxlp.write(lp, "small.mps")
        >>> print(jaxlp.read("small.mps").c)
        [1. 2.]
    """
    return _read(path, relax_integers).lp


def read_model(path: str | os.PathLike[str], *, relax_integers: bool = False) -> Model:
    """`read`, keeping the names of the rows and columns.

    Args:
        path, relax_integers: as for `read`.

    Returns:
        The `Model`, which holds the `LP` and those names.

    Example:
        >>> lp = jaxlp.LP([1, 2], A_eq=[[1, 1]], b_eq=[1])
        >>> jaxlp.write(lp, "small.mps")
        >>> print(*jaxlp.read_model("small.mps").column_names)
        x0 x1
    """
    return _read(path, relax_integers)


def has_lp_suffix(path: Path) -> bool:
    return (
        path.with_suffix("") if path.suffix.lower() in SUFFIXES else path
    ).suffix.lower() == ".lp"


def _read(path: str | os.PathLike[str], relax_integers: bool) -> Model:
    raw = sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
    try:
        draft = _parsed(decode(expanded(raw)), has_lp_suffix(Path(path)))
        model = draft.finished(relax_integers)
    except ValueError as error:
        raise ReadError(f"{path}: {error}") from None
    notes = draft.notes
    if len(notes) > _MOST_WARNINGS:  # what a tool's own habits call for comes last
        notes = [*notes[:5], f"there are {len(notes) - 9} more warnings", *notes[-4:]]
    for note in notes:
        warnings.warn(f"{path}: {note}", stacklevel=3)
    return model


def _parsed(text: str, named_lp: bool) -> Draft:
    first_word = re.match(rf"{BLANK}(\w*)", text)
    if named_lp or (first_word and SENSE.fullmatch(first_word[1])):
        draft = read_lp(text)
        apply_lp_conventions(draft, text)
    else:
        draft, has_sense = read_mps(text)
        apply_mps_conventions(draft, text, has_sense)
    return draft
