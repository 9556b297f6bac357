"""The model without data: how parameters and covariates give the cuts.

For a row with covariates x, w and s, the *cut* between categories j and j + 1 is

    cut[j] = location[j] / exp(s'zeta),    location[j] = theta[j] + w'nu[j] - x'beta - offset,

and the response family says which probability F(cut[j]) is, for the link's distribution F. The
scale effects zeta are those of McCullagh (1980), and the nominal effects nu those of Peterson
and Harrell (1990). Random terms add to x'beta.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.links import Link, Logit
from ordthresh.numerics.sparse_rows import used_columns
from ordthresh.spec.covariates import Covariates
from ordthresh.spec.cutpoints import Cutpoints
from ordthresh.spec.families import CUMULATIVE
from ordthresh.spec.families.response_family import Outcomes, ResponseFamily, Support
from ordthresh.spec.random_term import RandomTerms
from ordthresh.spec.terms import CompactTerms, Terms, finite_part, with_scale, with_shapes

CROSSED = 1e-7  # cuts that are out of order by less than this differ by rounding only

# A separating direction is scaled to move each margin either not at all, or by at least 1.
_MOVING = 0.5
LARGEST_LOG_SCALE = 150.0  # so that the square of a scale is still a number
_FEW_PARAMETERS = 24  # among so few, finding the unused ones costs more than it saves


@dataclass(frozen=True)
class Specification:
    """A response family, a link, the thresholds, and the place of each block of parameters.

    The blocks are, in order: `slopes`, `thresholds`, `nominal` effects (column after column),
    `scale` effects, the link's free `shapes`, the `covariance` of the `random` terms, and the
    `correlations` of their priors.
    """

    cutpoints: Cutpoints
    link: Link
    n_slopes: int
    n_nominal: int = 0
    n_scale: int = 0
    random: RandomTerms = RandomTerms()
    family: ResponseFamily = CUMULATIVE

    def __post_init__(self) -> None:
        object.__setattr__(self, "family", self.family.for_link(self.link))

    @classmethod
    def of(
        cls, rows: Covariates, cutpoints: Cutpoints, link: Link, family: ResponseFamily = CUMULATIVE
    ) -> Specification:
        family.require_meaningful(link, cutpoints)
        sizes = (rows.x.shape[1], rows.nominal.shape[1], rows.scale.shape[1])
        return cls(cutpoints, link, *sizes, family=family)

    # The blocks of parameters.

    @cached_property
    def slopes(self) -> slice:
        return slice(0, self.n_slopes)

    @cached_property
    def thresholds(self) -> slice:
        return _after(self.slopes, self.cutpoints.n_params)

    @cached_property
    def nominal(self) -> slice:
        return _after(
            self.thresholds, self.n_nominal and self.n_nominal * self.cutpoints.pooled.n_params
        )

    @cached_property
    def scale(self) -> slice:
        return _after(self.nominal, self.n_scale)

    @property
    def effects(self) -> IntArray:
        """The positions of the slopes, the nominal effects and the scale effects."""
        return np.r_[self.slopes, self.nominal, self.scale]

    @cached_property
    def shapes(self) -> slice:
        return _after(self.scale, len(self.link.free_shapes))

    @cached_property
    def covariance(self) -> slice:
        return _after(self.shapes, self.n_covariance)

    @property
    def n_covariance(self) -> int:
        return sum(term.n_params for term in self.random)

    @cached_property
    def deviations(self) -> IntArray:
        """The positions of the diagonal of L, and so of the user's variances."""
        return self.covariance.start + np.flatnonzero(self.random.is_variance)

    @cached_property
    def correlations(self) -> slice:
        return _after(self.covariance, len(self.random.axes))

    @property
    def n_random(self) -> int:
        """The number of parameters of the random part, which are the last."""
        return self.size - self.covariance.start

    @property
    def size(self) -> int:
        return self.correlations.stop

    def with_correlations_held(self, params: FloatArray) -> Specification:
        """The model with these as known; its parameters are the leading ones of this."""
        return replace(self, random=self.random.at(params[self.correlations]))

    def without_random(self) -> Specification:
        """The same model with no random terms; its parameters are the leading ones of this."""
        return replace(self, random=RandomTerms())

    def narrowed(self, rows: Covariates) -> tuple[Specification, Covariates, IntArray]:
        """The model and the rows without the slopes that they do not use, and the parameters left.

        A few rows meet few of the levels of a large factor, so their derivatives are narrow.
        """
        slopes, x = used_columns(rows.x)
        spec = self if len(slopes) == self.n_slopes else replace(self, n_slopes=len(slopes))
        return spec, replace(rows, x=x), np.r_[slopes, self.n_slopes : self.size]

    def link_at(self, params: FloatArray) -> Link:
        """The link with its free shapes set from `params`."""
        return self.link.with_shapes(params[self.shapes]) if self.link.free_shapes else self.link

    # The thresholds of the cuts.

    @cached_property
    def cut_slots(self) -> IntArray:
        """Strata by cuts: the slot that holds each cut's threshold."""
        return self.family.cut_slots(self.cutpoints)

    @cached_property
    def finite_cuts(self) -> BoolArray:
        """Strata by cuts: those that no empty category has made infinite."""
        return self.cut_slots < self.cutpoints.n_slots

    @cached_property
    def distinct_cuts(self) -> BoolArray:
        """The finite cuts, less those that repeat a threshold across an empty category."""
        return self.finite_cuts & (np.diff(self.cut_slots, axis=1, prepend=-1) != 0)

    @property
    def n_locations(self) -> int:
        """The number of cuts that one rating depends on."""
        return self.family.n_locations(self.cutpoints.n_categories)

    def by_cut(self, by_slot: FloatArray) -> FloatArray:
        """Strata by cuts, from the value of each finite threshold."""
        return np.append(by_slot, [-np.inf, np.inf])[self.cut_slots]

    def as_thresholds_of(
        self, other: Cutpoints, thresholds: FloatArray, infinity: float = np.inf
    ) -> FloatArray:
        """These thresholds as the parameters of cutpoints in which fewer categories are empty.

        A threshold that an empty category sends away is given as plus or minus `infinity`.
        """
        stratum, cut, _ = other.sides[other.anchors].T
        with np.errstate(invalid="ignore"):  # a structure on infinite values leaves them unknown
            values = self.by_cut(self.cutpoints.expand(thresholds))
        lower, upper = self.family.compared(self.cutpoints.possible.astype(float), other.possible)
        values = np.where(lower == 0, -infinity, np.where(upper == 0, infinity, values))
        return np.where(lower + upper == 0, np.nan, values)[stratum, cut]

    @cached_property
    def nominal_shift(self) -> FloatArray:
        """Thresholds by pooled thresholds: how a nominal effect moves each threshold.

        Where a threshold spans categories that are empty in its stratum only, it takes the mean
        effect of the pooled thresholds that it stands for.
        """
        pooled = self.cutpoints.pooled
        basis = np.eye(pooled.n_slots) if pooled.basis is None else pooled.basis
        shifts = []
        for _, below, above in self.cutpoints.sides[self.cutpoints.anchors]:
            span = self.family.spanned(pooled.slot[0, below + 1 : above + 1])
            # An infinite pooled threshold has no effect of its own, so the nearest one stands in.
            span = np.where(span == pooled.n_slots, 0, np.minimum(span, pooled.n_slots - 1))
            shifts.append(basis[span].mean(axis=0))
        return np.array(shifts)

    @cached_property
    def _nominal_by_slot(self) -> FloatArray:
        return _with_infinite_slots(self.cutpoints.expand(self.nominal_shift))

    # Locations and cuts, and their derivatives in the parameters.

    def all_slots(self, rows: Covariates) -> IntArray:
        """Rows by cuts: the slot of each cut."""
        return self.cut_slots[rows.stratum]

    def support(self, rows: Covariates, limit: FloatArray | None = None) -> Support:
        """The cuts and categories of these rows, or those left in the `limit` of a direction."""
        support = Support(self.all_slots(rows), self.cutpoints.possible[rows.stratum])
        if limit is None:
            return support
        return self.family.support_in_limit(
            support, self.drift(rows, limit), self.cutpoints.n_slots
        )

    def drift(self, rows: Covariates, direction: FloatArray) -> FloatArray:
        """Rows by cuts: how fast each location moves along a direction of the parameters."""
        return self.locations(rows, direction, self.all_slots(rows).T, offset=False).T

    def linear(self, rows: Covariates, params: FloatArray, offset: bool = True) -> FloatArray:
        """x'beta + offset."""
        linear = rows.x @ params[self.slopes]
        return linear + rows.offset if offset and rows.offset is not None else linear

    def locations(
        self, rows: Covariates, params: FloatArray, slots: IntArray, offset: bool = True
    ) -> FloatArray:
        """The locations of some slots for each row; `slots` and the result are any by rows."""
        by_slot = np.append(self.cutpoints.expand(params[self.thresholds]), [-np.inf, np.inf])
        values = by_slot.take(slots)
        values -= self.linear(rows, params, offset)
        if self.n_nominal:
            effects = self._nominal_by_slot @ params[self.nominal].reshape(self.n_nominal, -1).T
            values += np.einsum("...ik,ik->...i", effects[slots], rows.nominal)
        return values

    def inverse_scale(self, rows: Covariates, params: FloatArray) -> FloatArray:
        """exp(-s'zeta), kept finite and positive."""
        log_scale = rows.scale @ params[self.scale]
        return np.exp(-np.clip(log_scale, -LARGEST_LOG_SCALE, LARGEST_LOG_SCALE))

    def cuts(self, rows: Covariates, params: FloatArray, slots: IntArray) -> FloatArray:
        """The arguments of F; `slots` and the result are rows by any."""
        values = self.locations(rows, params, slots.T)
        return (values * self.inverse_scale(rows, params) if self.n_scale else values).T

    def location_jacobian(self, rows: Covariates, slots: IntArray) -> FloatArray:
        """Rows by slots by parameters: derivatives of locations, 0 where they are infinite."""
        cutpoints = self.cutpoints
        jacobian = np.zeros((*slots.shape, self.size))
        finite = slots < cutpoints.n_slots
        jacobian[..., self.slopes] = -np.asarray(rows.x)[:, None, :] * finite[..., None]
        if cutpoints.basis is None:
            row, cut = np.nonzero(finite)
            jacobian[row, cut, self.n_slopes + slots[finite]] = 1.0
        else:
            jacobian[..., self.thresholds] = _with_infinite_slots(cutpoints.basis)[slots]
        if self.n_nominal:
            jacobian[..., self.nominal] = self._nominal_columns(rows, slots)
        return jacobian

    def jacobian_at(self, rows: Covariates, row: IntArray, cut: IntArray) -> FloatArray:
        """The derivatives of the locations of some cuts, each in its own `row`."""
        chosen = rows.take(row)
        return self.location_jacobian(chosen, self.cut_slots[chosen.stratum, cut, None])[:, 0]

    def cut_jacobian(self, rows: Covariates, params: FloatArray, slots: IntArray) -> FloatArray:
        """Derivatives of `cuts`, such that the density times them is the derivative of F.

        For a shape of the link, that is the shift of the cut that would change F as much.
        """
        jacobian = self.location_jacobian(rows, slots)
        if self.n_scale or self.link.free_shapes:
            cuts = self.cuts(rows, params, slots)
            if self.n_scale:
                jacobian *= self.inverse_scale(rows, params)[:, None, None]
                jacobian[..., self.scale] = -finite_part(cuts)[..., None] * rows.scale[:, None, :]
            if self.link.free_shapes:
                first = self.link_at(params).shape_terms(cuts, self.link.free_shapes)[0]
                jacobian[..., self.shapes] = np.moveaxis(first, 0, -1)
        return jacobian

    def _nominal_columns(self, rows: Covariates, slots: IntArray) -> FloatArray:
        """Derivatives of locations in the nominal effects; `slots` are rows by any."""
        columns = rows.nominal[:, None, :, None] * self._nominal_by_slot[slots][..., None, :]
        return columns.reshape(*slots.shape, self.nominal.stop - self.nominal.start)

    # Observed ratings. See `terms.py` for their local coordinates.

    def outcomes(self, stratum: IntArray, y: IntArray) -> Outcomes:
        return self.family.outcomes(self.cutpoints, stratum, y)

    def terms(
        self, rows: Covariates, outcomes: Outcomes, params: FloatArray, order: int
    ) -> Terms | CompactTerms:
        """Each rating's log-likelihood, with its derivatives up to `order` 1 or 2."""
        family, shapes = self.family, self.link.free_shapes
        if type(self.link) is Logit and not self.n_nominal and not self.n_scale:
            thresholds = self.cutpoints.expand(params[self.thresholds])
            if terms := family.logit_terms(thresholds, self.linear(rows, params), outcomes, order):
                return terms
        locations = self.locations(rows, params, outcomes.slots)
        if not self.n_scale and not shapes:
            return family.cut_terms(self.link, locations, outcomes, order)
        inverse_scale = self.inverse_scale(rows, params) if self.n_scale else None
        return family.terms(self.link_at(params), locations, outcomes, order, inverse_scale, shapes)

    def expected_terms(
        self, rows: Covariates, params: FloatArray, limit: FloatArray | None
    ) -> tuple[IntArray, Terms | CompactTerms]:
        """The slots of each row's cuts, and the expected information in its local coordinates."""
        function = self.family.expected_terms(self.link)
        assert function is not None
        slots = self.cut_slots.T.take(rows.stratum, axis=1)
        if limit is not None:
            slots = self.support(rows, limit).slots.T
        cuts = self.cuts(rows, params, slots.T).T
        return slots, self._from_cuts(function(self.link_at(params), cuts), cuts, rows, params)

    def gauss_newton_terms(self, rows: Covariates, outcomes: Outcomes, params: FloatArray) -> Terms:
        """`terms` with the information J'IJ, for I that in the cuts and J the cuts' derivatives.

        That leaves out the score times the cuts' second derivatives, whose expectation is zero.
        """
        cuts = self.cuts(rows, params, outcomes.slots.T).T
        in_cuts = self.family.cut_terms(self.link_at(params), cuts, outcomes, 2).dense()
        without_score = replace(in_cuts, gradient=np.zeros(cuts.shape))
        information = self._from_cuts(without_score, cuts, rows, params).dense().information
        return replace(self.terms(rows, outcomes, params, 1).dense(), information=information)

    def _from_cuts(
        self, terms: Terms | CompactTerms, cuts: FloatArray, rows: Covariates, params: FloatArray
    ) -> Terms | CompactTerms:
        """Terms in the cuts, as terms in the local coordinates."""
        if shapes := self.link.free_shapes:
            terms = with_shapes(terms.dense(), self.link_at(params), cuts, shapes)
        if self.n_scale:
            terms = with_scale(terms.dense(), cuts, self.inverse_scale(rows, params))
        return terms

    def local_jacobian(self, rows: Covariates, outcomes: Outcomes) -> FloatArray:
        """Rows by local coordinates by parameters: the derivatives of the first in the second."""
        jacobian = self.location_jacobian(rows, outcomes.slots.T)
        n_shapes = len(self.link.free_shapes)
        if not self.n_scale and not n_shapes:
            return jacobian
        further = np.zeros((len(rows), bool(self.n_scale) + n_shapes, self.size))
        further[:, 0, self.scale] = rows.scale[:, : self.n_scale]
        further[:, bool(self.n_scale) :, self.shapes] = np.eye(n_shapes)
        return np.concatenate([jacobian, further], axis=1)

    def touched_jacobian(self, rows: Covariates, outcomes: Outcomes) -> tuple[IntArray, FloatArray]:
        """The parameters on which these ratings depend, and `local_jacobian` in those alone.

        A small model keeps all its parameters, and any model at least one.
        """
        if self.size <= _FEW_PARAMETERS:
            return np.arange(self.size), self.local_jacobian(rows, outcomes)
        spec, rows, parameters = self.narrowed(rows)
        jacobian = spec.local_jacobian(rows, outcomes)
        touched = np.union1d(0, np.flatnonzero(jacobian.any(axis=(0, 1))))
        return parameters[touched], jacobian.take(touched, axis=2)

    def other_columns(self, rows: Covariates, slots: IntArray) -> FloatArray:
        """`local_jacobian` after the thresholds, as local coordinates by rows by parameters."""
        m, n_shapes = len(slots), len(self.link.free_shapes)
        last, n_local = self.nominal.stop - self.nominal.start, m + bool(self.n_scale) + n_shapes
        columns = np.zeros((n_local, len(rows), self.shapes.stop - self.nominal.start))
        if self.n_nominal:
            columns[:m, :, :last] = self._nominal_columns(rows, slots.T).swapaxes(0, 1)
        if self.n_scale:
            columns[m, :, last : last + self.n_scale] = rows.scale
        for back in range(1, n_shapes + 1):
            columns[-back, :, -back] = 1.0
        return columns

    def margin_rates(
        self, rows: Covariates, outcomes: Outcomes, direction: FloatArray
    ) -> FloatArray:
        """Margins by ratings: how fast each grows along `direction`; 0 for infinite ones."""
        drift = self.locations(rows, direction, outcomes.slots, offset=False)
        return finite_part(self.family.margins(drift, outcomes))

    def gone_along(self, rows: Covariates, outcomes: Outcomes, direction: FloatArray) -> BoolArray:
        """The margins that a separating direction carries to infinity."""
        return self.margin_rates(rows, outcomes, direction) > _MOVING

    def certain(self, outcomes: Outcomes, where: BoolArray) -> Outcomes:
        """The outcomes with these margins (or whole ratings) infinite, so that they say nothing."""
        return self.family.without_margins(outcomes, where, self.cutpoints.n_slots)


def _after(previous: slice, size: int) -> slice:
    return slice(previous.stop, previous.stop + size)


def _with_infinite_slots(by_slot: FloatArray) -> FloatArray:
    """Add rows of zeros for minus and plus infinity, which no parameter moves."""
    return np.concatenate([by_slot, np.zeros((2, by_slot.shape[1]))])
