"""What the iteration aims at: an optimum or, when smoothing, a point of the central path."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlp._core.exact_step import LOOSELY, Candidate
from jaxlp._core.form import Form, Point
from jaxlp._core.scaling import Scales
from jaxlp._core.start import with_products_above
from jaxlp._core.verify import Precision, Verdict, judge_centre, judge_optimum, judge_rows
from jaxlp._core.weights import plain_weights, with_proximal_cap
from jaxlp._lanes.ops import total
from jaxlp._lanes.reductions import anywhere, largest

# A gap this far below what μ and any ordinary dual would give seems to be forced shut. Chosen by
# hand.
_COLLAPSED = 1e-5
# A variable leans on a side whose gap is below this share of its dual, both in units. Its
# derivative is then taken relative to that bound's. Chosen by hand.
_LEANING = 1e-3


class Standard(NamedTuple):
    """What a candidate is judged against."""

    form: Form
    scales: Scales
    precision: Precision
    offset: Array
    b_shift: Array | float = 0.0  # by which dependent rows were made to agree
    graded: bool = False  # a huge solution may be real, which takes longer to tell
    loosened: Array | bool = False  # the shift has moved inequalities out, as the last resort


class Linearisation(NamedTuple):
    """What the derivative needs of a solution, over z = (x, s)."""

    partition: Array  # with ±LOOSELY
    root_weights: Array  # √d, for the system that it solves; 0 for a variable that cannot move
    gaps: tuple[Array, ...]  # of a central point; 0 where a side is absent
    # LOOSELY marks just the resting members of an optimal basis, none of which is fixed.
    is_basis: Array | bool = False


class Optimum(NamedTuple):
    @property
    def product(self) -> float:
        return 0.0

    def only_where(self, chosen: Array) -> Optimum:
        return self

    def started(self, form: Form, point: Point) -> Point:
        return point

    def distance(self, form: Form, point: Point, gap: Array, unit: Array) -> tuple[Array, Array]:
        return gap, unit

    def seems_out_of_reach(self, form: Form, scales: Scales, point: Point) -> bool:
        return False

    def judge(self, standard: Standard, candidate: Candidate, point: Point | None) -> Verdict:
        form, scales, precision, offset, b_shift, graded, loosened = standard
        rows = judge_rows(form, scales, precision, candidate.z, b_shift, graded)
        return judge_optimum(
            form, scales, precision, rows, candidate, b_shift, offset, graded, loosened
        )

    def linearisation(
        self, form: Form, scales: Scales, partition: Array, point: Point | None
    ) -> Linearisation:
        return Linearisation(partition, jnp.where(form.fixed, 0, scales.column), ())


class Centre(NamedTuple):
    """The point whose products all equal μ. Lanes with μ = 0 aim at an optimum."""

    product: Array

    def only_where(self, chosen: Array) -> Centre:
        return Centre(jnp.where(chosen, self.product, 0))

    def started(self, form: Form, point: Point) -> Point:
        return with_products_above(point, form, self.product)

    def distance(self, form: Form, point: Point, gap: Array, unit: Array) -> tuple[Array, Array]:
        mu = self.product
        off_centre = largest(total(
            jnp.where(side.present, jnp.abs(g * dual - mu) / jnp.minimum(g * dual, mu), 0)
            for side, g, dual in zip(form.sides, point.gaps, point.duals, strict=True)
        ))  # fmt: skip
        return jnp.where(mu > 0, off_centre, gap), jnp.where(mu > 0, 1, unit)

    def seems_out_of_reach(self, form: Form, scales: Scales, point: Point) -> Array:
        """A problem with no interior has no central point until its forced variables are pinned."""
        ordinary = scales.v_unit() + self.product / scales.z_unit()
        collapsed = [
            side.present & (gap * jnp.minimum(dual, ordinary) < _COLLAPSED * self.product)
            for side, gap, dual in zip(form.sides, point.gaps, point.duals, strict=True)
        ]
        return anywhere(collapsed[0] | collapsed[-1])

    def judge(self, standard: Standard, candidate: Candidate, point: Point | None) -> Verdict:
        assert point is not None
        form, scales, precision, _, b_shift, *_ = standard
        rows = judge_rows(form, scales, precision, candidate.z, b_shift)
        return judge_centre(form, scales, precision, rows, point, self.product)

    def linearisation(
        self, form: Form, scales: Scales, partition: Array, point: Point | None
    ) -> Linearisation:
        """`partition` holds the pinned variables."""
        assert point is not None
        weights = plain_weights(form, scales, point, point.complementarity())
        d = with_proximal_cap(weights, form, scales.z_unit(), point, lasting=True).d(form)
        gaps = (jnp.where(s.present, gap, 0) for s, gap in zip(form.sides, point.gaps, strict=True))
        for side, gap, dual in zip(form.sides, point.gaps, point.duals, strict=True):
            leans = side.present & (gap * scales.v_unit() < _LEANING * dual * scales.z_unit())
            partition = jnp.where(
                leans & (side.sign * form.net_dual(point.duals) > 0), LOOSELY * side.sign, partition
            )
        return Linearisation(partition, jnp.sqrt(d), tuple(gaps))


Goal = Optimum | Centre
