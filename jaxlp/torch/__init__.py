"""jaxlp on PyTorch tensors, with autograd. Needs the `torch` extra."""

from jaxlp._extras import import_extra as _import_extra

_import_extra("torch", "torch")

from jaxlp.torch import layers, losses  # noqa: E402
from jaxlp.torch._layer import Layer  # noqa: E402
from jaxlp.torch._solve import precompile, solve, solve_soft  # noqa: E402

__all__ = ["Layer", "layers", "losses", "precompile", "solve", "solve_soft"]
