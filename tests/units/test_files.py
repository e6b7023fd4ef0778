import gzip
import re

import jax
import numpy as np
import pytest
from support import ROOT

import jaxlp

MPS, LP_TEXT = (ROOT / "tests/data" / name for name in ("plan.mps", "plan.lp"))
TEXT = MPS.read_text()
X, FUN = [4, 2, 2.5, -1.5, -3, 3, 3.5], 29.5
INTEGER = TEXT.replace("    PLUS ", "    M 'MARKER' 'INTORG'\n    PLUS ", 1).replace(
    "    BANDED ", "    M 'MARKER' 'INTEND'\n    BANDED ", 1
)


@pytest.fixture
def read(tmp_path):
    def save_and_read(content, name="model.mps", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return jaxlp.read(tmp_path / name, **options)

    return save_and_read


@pytest.mark.parametrize("path", [MPS, LP_TEXT])
def test_the_clean_files(path):
    model = jaxlp.read_model(path)
    solution = jaxlp.solve(model.lp)
    np.testing.assert_allclose([*solution.x, solution.fun], [*X, FUN])
    assert (model.column_names[0], model.eq_names) == ("UPPER", ("BALANCE",))
    assert model.ub_names == ("LABOUR", "DEMAND", "BAND")


def assert_same(lp, path):
    jax.tree.map(np.testing.assert_array_equal, lp, jaxlp.read(path))


@pytest.mark.parametrize("path", [MPS, LP_TEXT])
@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.replace("BALANCE", "BALANCÉ").encode("cp1252"),
        lambda text: gzip.compress(text.replace("\n", "\r").encode("utf-16")),
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("\n", "  \n\n").rstrip(),
        lambda text: re.sub(" +", "\t", text),
        str.lower,
    ],
)
def test_encodings_and_line_ends(read, path, save):
    assert_same(read(save(path.read_text()), path.name.upper()), path)


@pytest.mark.parametrize(
    "text",
    [
        re.sub(" +", " ", TEXT),
        re.sub("(?m)^ +", "", TEXT),
        TEXT.replace("OBJSENSE\n    MAX", "OBJSENSE maximize"),
        TEXT.replace("LABOUR", "LAB UR").replace("UPPER", "UP ER"),
        re.sub(r"    RHS   |BND|RNG", lambda m: " " * len(m[0]), TEXT),
        TEXT.replace("  12.0", "1.2D+1"),
        TEXT.replace("NAME          PLAN\n", ""),
    ],
)
def test_mps_spellings(read, text):
    assert_same(read(text, "no_extension"), MPS)


def test_ranges_and_a_second_set(read):
    lp = jaxlp.read(MPS)
    np.testing.assert_array_equal([lp.b_lb, lp.b_ub], [[4, -3, 2], [12, np.inf, 3.5]])
    with pytest.warns(UserWarning, match="set 'OTHER' is ignored"):
        assert_same(read(TEXT.replace("ENDATA", " UP OTHER UPPER 1\nENDATA")), MPS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (TEXT[:600], "truncated"),
        (gzip.compress(TEXT.encode())[:-20], "gzip data is truncated"),
        (bytes(range(256)), "binary data"),
        ("Dear reader,\n", "line 1: expected an MPS section"),
        (TEXT.replace("12.0", "1x.0"), "line 22: '1x.0' is not a number"),
        (TEXT.replace("12.0", "12,5"), "decimals with a point"),
        (TEXT.replace("12.0", " nan"), "not a number"),
        (TEXT.replace(" G  DEMAND\n", ""), "row 'DEMAND' is not declared"),
        (
            TEXT.replace("SPARE              9", "LABOUR             9"),
            "UPPER LABOUR appears twice",
        ),
        (TEXT.replace(" UP ", " XX "), "unknown bound type"),
        (TEXT.replace("ENDATA", "QUADOBJ\n    PLUS PLUS 1\nENDATA"), "quadratic"),
        (TEXT.replace(" UP ", " SC "), "semi-continuous"),
        (TEXT.replace(" PL ", " BV "), "integer model"),
        (INTEGER, "integer model.*relax_integers"),
        ("min\n x + y\nst\n x + y >= 1\n", "truncated"),
        ("min\n x + [ x^2 ]/2\nst\n x >= 1\nend", "quadratic"),
        ("min\n x\nst\n x >= 1\ngeneral\n x\nend", "integer model"),
        ("min\n x\nst\n x >= >= 1\nend", "malformed"),
        ("min\n x 2 y\nst\n x + y >= 1\nend", "expected a sign"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_bad_files_name_the_cause(read, content, message):
    with pytest.raises(jaxlp.ReadError, match=rf"model\.mps: .*{message}"):
        read(content)


def test_the_relaxation_of_an_integer_model(read):
    assert read(TEXT.replace(" PL ", " BV "), relax_integers=True).upper[5] == 1
    np.testing.assert_array_equal(read(INTEGER, relax_integers=True).c, jaxlp.read(MPS).c)
