"""What a tier is given, and what it gives back."""

from __future__ import annotations

import dataclasses
import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxlp._core.form import Bounds, Form, constraints, working_form
from jaxlp._core.goals import Goal, Linearisation, Standard
from jaxlp._core.methods import Method
from jaxlp._core.record import Record
from jaxlp._core.scaling import Scales
from jaxlp._core.verify import Precision
from jaxlp._problem import Data
from jaxlp._sparse import Sparse

# The statuses of a lane that has none yet. A resumable one comes with an iterate near its goal.
# A deferred one needs the pivoted factor, which this program was compiled without. An untried one
# has been through the basis tier only. One that went astray may fare better on the embedding.
PENDING, RESUMABLE, DEFERRED, UNTRIED, ASTRAY = -1, -2, -3, -4, -5
DEFAULT_MAX_ITERS = 300


class Pivoting(enum.IntEnum):
    """How far the pivoted factor, which is dense, can be afforded."""

    NONE = 0
    LAST_RESORT = 1
    CHEAP = 2  # also to make a passing answer sharp
    TRIVIAL = 3  # even in unoptimised code


class Choices(NamedTuple):
    """What the route has chosen for the tiers."""

    iterates_in_float32: bool  # the quick tier does; towards a central point, only at first
    embeds: bool  # it iterates on the self-dual embedding
    exact_passes: int  # of the quick tier's exact step
    is_compact: bool  # its solves are compiled once, in a loop
    factors_after_exchange: bool  # its exact step does, and does not go on with the old factor
    pivoting: Pivoting
    finishes_by_simplex: bool  # what the careful tier leaves undecided, unless it is inline


class SharedBasis(NamedTuple):
    """A basis of [A I] for a whole batch. Its variables are x, and then a slack for every row."""

    by_rows: Array  # the tableau B⁻¹N, in the units
    by_columns: Array  # its transpose
    leading: Array  # its first min(m, n) rows, which cover every basic x
    units: Array
    weights: Array  # for steepest-edge pricing: of the rows, and then of the columns
    names: Array  # the basic variables, and then the others
    places: Array  # the inverse of `names`
    at_upper: Array  # of the others
    # A_eq and A_ub, if the batch's own differ from them.
    matrix: tuple[Array | Sparse | None, Array | Sparse | None] | None = None


class Init(NamedTuple):
    """The option `init`: an earlier solution, or a pair to iterate from."""

    x: Array
    u: Array
    is_usable: Array  # it is no failed solution
    basis: Array | None = None


class Controls(NamedTuple):
    """The options that are traced, and that the solution has no derivative in."""

    method: Method
    tol: Array
    max_iters: Array
    init: Init | None
    shared: SharedBasis | None = None
    pins: Array | None = None  # as for `Form.pinned`, where a batch has found them


@dataclasses.dataclass(frozen=True)
class Task:
    """A tile of minimisations, in the working precision."""

    lanes: int
    data: Data
    bounds: Bounds
    form: Form
    scales: Scales
    precision: Precision
    goal: Goal
    controls: Controls
    choices: Choices
    pivots: bool  # the pivoted factor is compiled in
    record: Record | None  # a blank one, if the iterations are to be kept
    status: Array  # PENDING, unless the data alone settles it

    @property
    def standard(self) -> Standard:
        return Standard(self.form, self.scales, self.precision, self.data.offset)

    def astype(self, dtype: DTypeLike) -> Task:
        """The same task for the iteration to run on, in another precision."""
        data, scales, goal = jax.tree.map(
            lambda a: a.astype(dtype), (self.data, self.scales, self.goal)
        )
        A = constraints(self.form.A.plan, (data.A_eq, data.A_ub), dtype)
        form = working_form(data, A, self.bounds)
        precision = self.precision._replace(eps=float(jnp.finfo(dtype).eps))
        return dataclasses.replace(
            self, data=data, form=form, scales=scales, precision=precision, goal=goal
        )


class Answer(NamedTuple):
    """A judged point."""

    z: Array
    u: Array
    v: Array
    cost: Array
    residuals: Array
    vertex: Array


class Outcome(NamedTuple):
    status: Array
    nit: Array
    answer: Answer
    linearisation: Linearisation
    farkas: Array | float = 0.0
    ray: Array | float = 0.0
    record: Record | None = None
    basis: Array | None = None
