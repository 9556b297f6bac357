"""The table of everything that is stored, each class under its public tag.

A class may be renamed or moved freely, but its tag stays. For the rest:

- A new dataclass or named tuple takes one line here. Until it has one, saving raises an error.
- A new field is stored by itself. It needs a default, which is what older files get.
- A renamed field keeps its name in files, through ``renamed={"new name": "stored name"}``.
- A field that goes, or changes its meaning, needs a step in `upgrades`, and a new `FORMAT`.

tests/storage/format.txt pins the tags and the fields.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from types import FunctionType
from typing import Any

from ordthresh._messages import Note
from ordthresh.curves.expected_counts import FittedClasses
from ordthresh.curves.problem import CurveEstimate, CurveFit, CurveProblem, FamilyLimit
from ordthresh.curves.samples import GroupedSample, RawSample
from ordthresh.data.blocks import OneBlock
from ordthresh.data.building.aliasing import Aliasing, Pruning
from ordthresh.data.building.centring import Centring, Shift
from ordthresh.data.building.extents import Extent
from ordthresh.data.dataset import Dataset, Tally
from ordthresh.data.design import Design
from ordthresh.data.formulas.encoder import Encoder
from ordthresh.data.formulas.examples import Examples
from ordthresh.data.formulas.expression import Expression
from ordthresh.data.formulas.formula import Coding, Piece, Sketch, as_text
from ordthresh.data.partitions.passes import Partitions
from ordthresh.data.random.centring import MixedCentring
from ordthresh.data.random.factors import RandomFactor, random_terms
from ordthresh.data.ratings import Ratings
from ordthresh.data.reading.columns import Labels
from ordthresh.data.schema import Schema
from ordthresh.data.transitions.chain import Chain
from ordthresh.data.transitions.paths import Paths
from ordthresh.data.weighting.visits import Visits
from ordthresh.data.weighting.weights import DropoutTally, Survey, SurveyTally, WeightKind
from ordthresh.distributions._families import FAMILIES, CurveFamily
from ordthresh.distributions._laws import FourMoments
from ordthresh.estimators import estimate, methods
from ordthresh.estimators.divergence import FINITE, Divergence
from ordthresh.estimators.hotelling import Hotelling, Shares
from ordthresh.estimators.mixed import estimator as mixed
from ordthresh.estimators.mixed.accuracy import Accuracy
from ordthresh.estimators.mixed.marginal import Conditionals, Sites
from ordthresh.estimators.satterthwaite import Satterthwaite
from ordthresh.estimators.small_trials.cell_curves import CellCurves
from ordthresh.estimators.small_trials.cell_scales import CellScales
from ordthresh.estimators.small_trials.design_effects import ModelVariance, SubjectVariance
from ordthresh.estimators.small_trials.score_tests import FRatio
from ordthresh.estimators.small_trials.trial_analysis import Partition, TrialAnalysis
from ordthresh.inference.fit import Fit
from ordthresh.inference.hypotheses.term_tests import ScoreTest
from ordthresh.inference.mixed.mixed_fit import MixedFit
from ordthresh.inference.small_trial import SmallTrial
from ordthresh.inference.variables import Variable
from ordthresh.numerics.sparse_rows import SparseRows
from ordthresh.spec.covariates import Covariates
from ordthresh.spec.cutpoints import Cutpoints
from ordthresh.spec.families import as_family
from ordthresh.spec.families.response_family import ResponseFamily
from ordthresh.spec.priors.autoregressive import Autoregressive
from ordthresh.spec.priors.axis import Axis
from ordthresh.spec.priors.prior import Independent
from ordthresh.spec.priors.relatives import Descent, GivenKinship
from ordthresh.spec.random_term import RandomTerm, RandomTerms
from ordthresh.spec.specification import Specification
from ordthresh.storage.libraries import LIBRARY_RECORDS
from ordthresh.storage.public_objects import PUBLIC_RECORDS
from ordthresh.storage.record import Fields, Record
from ordthresh.storage.table_records import FOUND, TABLE_RECORDS

# The functions that a fit may hold, to be refitted with.
_ESTIMATORS: Mapping[str, Any] = {"threshold": methods.estimate, "mixed": mixed.estimate}


def _estimator_fields(function: Any) -> Fields | None:
    return next(({"name": name} for name, own in _ESTIMATORS.items() if own is function), None)


def _without_matrices(matrix: Any = None, unit_matrix: Any = None) -> Fields:
    """Only the comparisons of release 0.2.0 used them."""
    return {}


def _with_divergence(divergence: Divergence | None = None) -> Fields:
    """A finite estimate had None."""
    return {"divergence": divergence or FINITE}


def _with_formulas(encoder: Encoder, factors: Sequence[RandomFactor] = ()) -> Fields:
    """Format 1 did not keep the formulas' right-hand sides, so they come from their columns."""

    def text(pieces: Iterable[Piece]) -> str:
        return as_text(tuple(dict.fromkeys(tuple(piece.factors) for piece in pieces)))

    sides = {part: text(coding.pieces) for part, coding in encoder.codings.items()}
    terms, of_random, random_sides = random_terms(factors), encoder.codings["random"].pieces, []
    for term, own in zip(terms, terms.columns, strict=True):
        pieces = [p for p in of_random if own.start <= p.columns.start < own.stop]
        if pieces:  # only a double bar divides the columns of one piece among several terms
            bar = "||" if pieces[-1].columns.stop > own.stop else "|"
            random_sides.append((f"0 + {text(pieces)} {bar}", term.factor))
    sides.pop("random")
    kept = {"encoder": encoder, "factors": factors}
    return {**kept, "right_sides": sides, "random_sides": random_sides}


def _expression(**state: Any) -> Expression:
    expression = object.__new__(Expression)
    expression.__setstate__(state)
    return expression


RECORDS = [
    *PUBLIC_RECORDS,
    *TABLE_RECORDS,
    *LIBRARY_RECORDS,
    Record("note", Note),
    # The model without data
    Record("specification", Specification),
    Record("response family", ResponseFamily, lambda name: as_family(name), subclasses=True),
    Record("cutpoints", Cutpoints),
    Record("random terms", RandomTerms),
    Record("random term", RandomTerm),
    Record("independent prior", Independent),
    Record("given kinship", GivenKinship),
    Record("descent", Descent),
    Record("autoregressive prior", Autoregressive),
    Record("axis", Axis),
    # The data, and how to read more of them
    Record("dataset", Dataset),
    Record("tally", Tally),
    Record("survey tally", SurveyTally),
    Record("dropout tally", DropoutTally),
    Record("survey", Survey),
    Record("visits", Visits),
    Record("one block", OneBlock),
    Record("left out", Partitions, lambda: None, subclasses=True),  # a Dask DataFrame
    Record("ratings", Ratings),
    Record("design", Design),
    Record("covariates", Covariates),
    Record("sparse rows", SparseRows),
    Record("weight kind", WeightKind, lambda value: WeightKind(value)),
    Record("labels", Labels),
    Record("schema", Schema, upgrades={2: _with_formulas}),
    Record("random factor", RandomFactor),
    Record("extent", Extent),
    Record("encoder", Encoder),
    Record(
        "expression",
        Expression,
        _expression,
        Expression.__getstate__,
        names=tuple(Expression("").__getstate__()),
    ),
    Record("examples", Examples),
    Record("sketch", Sketch),
    Record("coding", Coding),
    Record("piece", Piece),
    Record("pruning", Pruning),
    Record("aliasing", Aliasing),
    Record("centring", Centring),
    Record("mixed centring", MixedCentring),
    Record("shift", Shift),
    # Fits of threshold models
    Record("fit", Fit, renamed=FOUND),
    Record("estimator", FunctionType, lambda name: _ESTIMATORS[name], _estimator_fields),
    Record("settings", estimate.Settings),
    Record("staying", estimate.Staying),
    Record("estimate", estimate.Estimate, upgrades={2: _with_divergence}),
    Record("method", estimate.Method),
    Record("convergence", estimate.Convergence),
    Record("divergence", Divergence, renamed={"limit": "separated"}),
    Record("covariance", estimate.Covariance),
    Record("hotelling", Hotelling),
    Record("shares", Shares),
    Record("pooling", estimate.Pooling, upgrades={2: _without_matrices}),
    Record("satterthwaite", Satterthwaite),
    Record("association", estimate.Association),
    Record("fitted proportions", estimate.FittedProportions),
    Record("variable", Variable),
    # The analysis of a small trial
    Record("small trial", SmallTrial),
    Record("score test", ScoreTest),
    Record("F ratio", FRatio),
    Record("trial analysis", TrialAnalysis),
    Record("partition", Partition),
    Record("cell curves", CellCurves),
    Record("cell scales", CellScales),
    Record("model variance", ModelVariance),
    Record("subject variance", SubjectVariance),
    # Fits with random effects
    Record("mixed fit", MixedFit, renamed=FOUND),
    Record("mixed settings", mixed.MixedSettings),
    Record("mixed estimate", mixed.MixedEstimate, upgrades={2: _with_divergence}),
    Record("accuracy", Accuracy),
    Record("conditionals", Conditionals),
    Record("sites", Sites),
    # Transition models
    Record("chain", Chain),
    Record("paths", Paths),
    # Frequency curves
    Record("curve problem", CurveProblem),
    Record("curve family", CurveFamily, lambda name: FAMILIES[name]),
    Record("raw sample", RawSample),
    Record("grouped sample", GroupedSample),
    Record("curve fit", CurveFit),
    Record("curve estimate", CurveEstimate),
    Record("family limit", FamilyLimit),
    Record("fitted classes", FittedClasses),
    Record("four moments", FourMoments),
]
