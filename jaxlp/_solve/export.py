"""Lets `jax.export` serialise functions that take an `LP` or return a result."""

from __future__ import annotations

import json
from typing import Any

import jax

from jaxlp._problem import LP
from jaxlp._solution import Certificate, LinprogResult, Sensitivity, SoftSolution, Solution
from jaxlp._solve.trace import History
from jaxlp._sparse import Pattern, Sparse


def _pattern_as_json(static: tuple[Pattern]) -> Any:
    (pattern,) = static
    return pattern.rows.tolist(), pattern.cols.tolist(), pattern.shape


def register_serialisations() -> None:
    for kind, encode, decode in (
        *(
            (result, list, tuple)
            for result in (Solution, SoftSolution, Certificate, History, LinprogResult, Sensitivity)
        ),
        (LP, bool, bool),
        (Sparse, _pattern_as_json, lambda fields: (Pattern(*fields),)),
    ):
        jax.export.register_pytree_node_serialization(
            kind,
            serialized_name=f"jaxlp.{kind.__name__}",
            serialize_auxdata=lambda static, encode=encode: json.dumps(encode(static)).encode(),
            deserialize_auxdata=lambda text, decode=decode: decode(json.loads(bytes(text))),
        )
