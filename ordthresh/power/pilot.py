"""The plan of a trial like a pilot: its subjects, its fitted model, and its analysis."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh._messages import Note, choose, listing
from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.building.subjects import varying_row
from ordthresh.data.design import cross_tabulate
from ordthresh.data.formulas import captured
from ordthresh.data.random.factors import role_of
from ordthresh.data.reading import columns
from ordthresh.estimators.mixed.small_sample import restricted_params
from ordthresh.inference import variables
from ordthresh.inference.fit import Fit
from ordthresh.inference.hypotheses.term_hypotheses import term_hypotheses, tested_at_reference
from ordthresh.inference.means import nesting
from ordthresh.inference.means.marginal import Levels
from ordthresh.inference.mixed.mixed_fit import MixedFit
from ordthresh.inference.mixed.predictor import PopulationPredictor, shifted
from ordthresh.inference.odds import is_logit
from ordthresh.inference.resampling import copula, simulation
from ordthresh.models.mixed import MixedThresholdModel
from ordthresh.models.threshold import ThresholdModel
from ordthresh.numerics.codes import combine, representatives
from ordthresh.power.analysis import Analysis
from ordthresh.power.plan import SUBJECT, FactorLevels, Plan, Subjects, factor_column
from ordthresh.power.stated import correlation_in_words, odds_in_words
from ordthresh.spec.covariates import Covariates
from ordthresh.spec.predictor import Predictor


@dataclass(frozen=True)
class Pilot:
    """A fitted model, and the term of its formula whose effect is to be found."""

    model: Any
    fit: Fit
    term: str
    growing: str | None  # the random factor that `nobs` counts, if the user has named it

    @classmethod
    def of(cls, result: Any, term: Any, growing: Any = None) -> Pilot:
        model = getattr(result, "model", None)
        if type(model) not in (ThresholdModel, MixedThresholdModel):
            raise ValueError(
                "pilot must be what the fit() of a ThresholdModel or a MixedThresholdModel "
                f"returns, not {type(result).__name__}."
            )
        _require_repeatable(result._fit)
        fit = result._fit
        return cls(model, fit, _chosen_term(fit, term), _chosen_factor(fit, growing))

    @property
    def _variables(self) -> set[str]:
        """Those that the term reads."""
        part = "scale" if self.term.startswith("scale:") else "x"
        of_nominal = nesting.term_variables(self.fit.schema, "nominal").get(self.term, set())
        name = self.term.removeprefix("scale:")
        return nesting.term_variables(self.fit.schema, part).get(name, of_nominal)

    def levels(self, purpose: str) -> tuple[str, list[Any]]:
        """The one variable of the term, and its levels."""
        read, known = list(self._variables), variables.describe(self.fit)
        if len(read) != 1 or not known[read[0]].discrete:
            raise ValueError(
                f"{purpose} needs a term that is one factor, and {self.term!r} is not. Leave it "
                "out, or name a factor in term=."
            )
        return read[0], known[read[0]].labels

    def plan(self, odds_ratio: float | dict[str, float] | None) -> Plan:
        fit, ratings = self.fit, self.fit.ratings("A pilot")
        schema, fitted = fit.schema, simulation.fitted_rows(fit)
        rows = simulation.repeated_rows(ratings.design)
        names = [*schema.encoder.variables, *map(schema.roles.get, ("time", "offset"))]
        names += self.model._dataset.populations or ()
        table = {name: ratings.table[name][rows] for name in names if name is not None}

        levels, number = self._layout(fitted)
        subjects = _subjects(levels[number], table, self._variables, levels)
        factors = [
            # A combination of fixed factors is the same one in every copy.
            FactorLevels(
                f.name, own, own is levels[number] or (new and not {*f.columns} <= {*table})
            )
            for f, own, new in zip(schema.factors, levels, _renewed(levels, number), strict=False)
        ]
        unit = self._unit(number)
        covariates, effects = fitted.at.rows.working, "Effects: as the pilot estimated them"
        if odds_ratio is not None:
            shift, effects = self._shift_to(odds_ratio, table)
            covariates = shifted(covariates, shift / fit.latent_unit)
        correlation = _correlation(fit, fitted)
        source = f"Pilot: {schema.formula}, with {len(subjects.arm):,} {unit}"
        return Plan(
            frame=pd.DataFrame({name: _as_series(column) for name, column in table.items()}),
            covariates=covariates,
            predictor=_predictor(fit),
            subjects=subjects,
            occasion=None if fitted.subject is None else fitted.occasion,
            n_occasions=ratings.design.n_occasions,
            occasions_differ=True,
            correlation=correlation,
            factors=tuple(factors),
            description=[source, effects, *correlation_in_words(correlation)],
        )

    def _layout(self, fitted: simulation.SimulatedRows) -> tuple[list[IntArray], int]:
        """Each row's level of each random factor, or its subject; and which of them grows.

        Unless the user says, it is the one with the most levels.
        """
        count = len(fitted.at.rows.working)
        codes = np.arange(count) if fitted.subject is None else fitted.subject
        levels, names = list(codes.reshape(count, -1).T), [f.name for f in self.fit.schema.factors]
        finest = int(np.argmax([own.max() for own in levels]))
        return levels, names.index(self.growing) if self.growing in names else finest

    def _notes_of_crossing(self) -> list[Note]:
        factors = self.fit.schema.factors
        if self.growing is not None or len(factors) < 2:
            return []
        levels, number = self._layout(simulation.fitted_rows(self.fit))
        fixed = {*self.fit.schema.encoder.variables, self.fit.schema.roles.get("time")}
        sampled = [i for i, f in enumerate(factors) if i == number or not {*f.columns} <= fixed]
        for one, other in itertools.combinations(sampled, 2):
            if not (_lies_in(levels[one], levels[other]) or _lies_in(levels[other], levels[one])):
                first, second = factors[one].name, factors[other].name
                text = (
                    f"{first!r} and {second!r} are crossed, and the power depends on which of them "
                    f"grows. nobs was taken to count {factors[number].name!r}. Say which it "
                    f"counts, as in nobs={{{factors[number].name!r}: [20, 40]}}."
                )
                return [Note(text, ValueWarning)]
        return []

    def _unit(self, number: int) -> str:
        """What `nobs` counts."""
        schema = self.fit.schema
        if schema.factors:
            return f"subjects ({schema.factors[number].name})"
        if "groups" in schema.roles:
            return f"subjects ({schema.title(schema.roles['groups'])})"
        return "subjects (single ratings)"

    def _shift_to(
        self, odds_ratio: float | dict[str, float], table: dict[str, Any]
    ) -> tuple[FloatArray, str]:
        """The change in each row's linear predictor that gives the term these odds ratios.

        It averages zero, so the ratings stay at about the pilot's level.
        """
        fit = self.fit
        positions = self._own_slopes()
        shift = -np.asarray(_raw_rows(fit).x)[:, positions] @ fit.finite_params[positions]
        if odds_ratio == 1:
            return shift - shift.mean(), f"Effects: none of {self.term}"
        if not is_logit(fit.spec.link) or fit.spec.n_scale:
            raise ValueError(
                "Only a pilot with the logit link and no scale effects has odds ratios. Fit it "
                "so, or leave odds_ratio out to keep the pilot's own effects."
            )
        name, labels = self.levels("odds_ratio")
        levels = Levels([name], [(label,) for label in labels])
        if not isinstance(odds_ratio, dict):
            if len(labels) > 2:
                raise ValueError(
                    f"{name!r} has {len(labels)} levels, so odds_ratio must say which differ, "
                    f"like {{{levels.texts[-1]!r}: {odds_ratio:g}}}. The others get 1."
                )
            odds_ratio = {levels.texts[0]: 1.0, levels.texts[1]: odds_ratio}
        effects = np.zeros(len(labels))
        for level, value in odds_ratio.items():
            effects[levels.position(level, "In odds_ratio,")] = np.log(value)
        of_rows = columns.as_labels(table[name], name)
        shift += effects[columns.positions(of_rows, labels)[of_rows.codes]]
        words = odds_in_words(dict(zip(levels.texts, np.exp(effects).tolist(), strict=True)))
        return shift - shift.mean(), words + (" (given the random effects)" * bool(fit.spec.random))

    def _own_slopes(self) -> list[int]:
        """The positions of the term's slopes, if those are all the effect of its variables."""
        fit, schema, read = self.fit, self.fit.schema, self._variables
        others = [
            own
            for part in ("x", "nominal", "scale")
            for term, own in nesting.term_variables(schema, part).items()
            if (part, term) != ("x", self.term)
        ]
        is_confounded = not schema.pruning.kept("x").all() and any(
            not read.isdisjoint(pair) for pair in nesting.nesting_of(fit).in_data
        )
        if is_confounded or any(read & own for own in others):
            raise ValueError(
                f"odds_ratio replaces the effect of {self.term!r}, but in the pilot that is tied "
                "to another term, by an interaction, nesting, or nominal or scale effects. Fit the "
                "pilot without those, or leave odds_ratio out."
            )
        positions = schema.terms(fit.spec)[self.term]
        if fit.diverging[positions].any():
            raise ValueError(
                f"odds_ratio cannot replace the effect of {self.term!r}, which diverges in the "
                "pilot. Fit the pilot without the levels that are separated, or with "
                "bias_reduction=True."
            )
        return positions

    def notes(self, own_effects: bool, is_joint: bool, grows: bool) -> list[Note]:
        fit, notes = self.fit, self._notes_of_crossing() if grows else []
        if is_joint and self.term in tested_at_reference(fit, term_hypotheses(fit)):
            text = (
                f"{self.term} is inside an interaction, and is tested where the other variables "
                "are zero or at their reference level. C(a, Sum) and center(x) make that their "
                "average."
            )
            notes.append(Note(text))
        if own_effects:
            text = (
                "The pilot's estimates are taken as the truth. Their errors make levels look more "
                "different than they are, so the power is likely too high; odds_ratio= states the "
                "effect that is worth finding."
            )
            notes.append(Note(text))
        if fit.diverging[fit.spec.effects].any():
            text = (
                "Some of the pilot's effects diverge, so some simulated ratings never vary. Do not "
                "rely on the power; fit the pilot without the levels that are separated, or with "
                "bias_reduction=True."
            )
            notes.append(Note(text, ValueWarning))
        return notes

    def analysis(self) -> Analysis:
        """The pilot's own, on the columns of a simulated trial."""
        fit, schema, model = self.fit, self.fit.schema, self.model
        sides = schema.right_sides
        options: dict[str, Any] = {
            "link": model.link,
            "family": model.family,
            "thresholds": fit.spec.cutpoints.structure,
            "thresholds_by_time": schema.by_time,
            "subsamples": schema.subsamples,
            **{role: schema.roles.get(role) for role in ("time", "offset")},
            **{part: sides[part] or None for part in ("nominal", "scale")},
        }
        right_side, settings = sides["x"] or "1", fit.settings
        fitting: dict[str, Any] = {"maxiter": settings.maxiter, "tol": settings.tol}
        if isinstance(fit, MixedFit):
            for left, factor_number in schema.random_sides:
                right_side += f" + ({left} {factor_column(factor_number)})"
            fitting |= (
                {"approximation": "ep"} if fit.settings.by_propagation else {"n_quad": fit.n_quad}
            )
            for number, factor in enumerate(schema.factors):
                if factor.columns == (schema.roles.get("groups"),):
                    options["groups"] = factor_column(number)
        else:
            options["groups"] = SUBJECT if "groups" in schema.roles else None
            options["populations"] = model._dataset.populations
            if fit.estimate.proportions is not None:
                fitting = {"pseudocount": settings.pseudocount}
            if fit.estimate.association is not None:
                fitting["cov_struct"] = settings.cov_struct
            fitting |= {"method": settings.method, "bias_reduction": settings.bias_reduction}
        outside = {
            name: captured.store(value)
            for expression in schema.encoder.expressions.values()
            for name, value in expression.outside.items()
        }
        return Analysis(type(model), right_side, options, fitting, outside)


def _require_repeatable(fit: Fit) -> None:
    schema = fit.schema
    if fit.data is None:
        raise ValueError(
            "The pilot does not hold its rows (they were removed by remove_data, or never "
            "collected from Dask). Fit it again from a pandas DataFrame."
        )
    if schema.formula is None or schema.arrays:
        raise ValueError(
            "The pilot's covariates were given as arrays. Build it with from_formula, so that "
            "each simulated trial can be analysed by the same formulas."
        )
    if fit.spec.random.are_correlated:
        raise ValueError(
            "A pilot with kinship or ar1 does not say how the lines or places of a larger trial "
            "would be related. Lay that trial out, draw its ratings with result.simulate, and fit "
            "those in a loop."
        )
    if fit.settings.clusters is not None:
        raise ValueError("The pilot's clusters are in cov_kwds. Pass them as groups= instead.")
    known = {"groups", "time", "offset", "freq_weights"}
    known |= {role_of(column) for factor in schema.factors for column in factor.columns}
    others = [role for role in schema.roles if role not in known]
    if others := others + ["dropout"] * fit.weighting.is_estimated:
        raise ValueError(
            f"A trial with {listing(others, quote=False)} cannot be simulated. Fit the pilot "
            "without, or state probabilities and correlation."
        )
    if (weights := fit.data.design.weights) is not None and (weights % 1).any():
        raise ValueError(
            "The pilot's weights are not whole numbers, so they do not say which subjects it had. "
            "Fit it without them, or state probabilities and correlation."
        )
    if not fit.estimate.convergence.converged:
        raise ValueError("The pilot's fit has not converged. Raise maxiter, or simplify the model.")
    schema.encoder.require_own_rows()


def _chosen_term(fit: Fit, given: Any) -> str:
    """A term as the formula spells it, which may be given by its one variable."""
    terms = list(term_hypotheses(fit))
    if not terms:
        raise ValueError("The pilot has no effect to test. Put the treatment in its formula.")
    if given is None:
        if len(terms) > 1:
            raise ValueError(f"Say which effect is tested, in term=: one of {listing(terms, 20)}.")
        return terms[0]
    read = nesting.term_variables(fit.schema, "x")
    if isinstance(given, str) and given not in terms:
        alone = [term for term in terms if read.get(term) == {given}]
        given = alone[0] if len(alone) == 1 else given
    return choose("term", given, terms)


def _chosen_factor(fit: Fit, given: Any) -> str | None:
    if given is None:
        return None
    schema, groups = fit.schema, fit.schema.roles.get("groups")
    names = [f.name for f in schema.factors] or ([] if groups is None else [schema.title(groups)])
    if not names:
        raise ValueError("The pilot has no subjects or random factors. Give nobs as a number.")
    return choose("nobs", given, names)


def _lies_in(inner: IntArray, outer: IntArray) -> bool:
    return varying_row(inner, int(inner.max()) + 1, outer) is None


def _renewed(levels: list[IntArray], growing: int) -> list[bool]:
    """Which factors have new levels in a copy: those nested with the growing one, either way.

    New plots lie in new blocks, but new raters judge the same items.
    """
    holders = [own for own in levels if _lies_in(levels[growing], own)]
    return [any(_lies_in(own, holder) for holder in holders) for own in levels]


def _raw_rows(fit: Fit) -> Covariates:
    """The covariates of the template rows, in the coordinates of the user's parameters."""
    ratings = fit.ratings("A pilot")
    return ratings.encoded().raw.take(simulation.repeated_rows(ratings.design))


def _predictor(fit: Fit) -> Predictor:
    """With few units, the variances are those of REML. The fit's own would flatter the power."""
    if not isinstance(fit, MixedFit) or not fit.is_adjusted:
        return fit.predictor
    params = restricted_params(fit.ratings("A pilot").design, fit.estimate)
    return PopulationPredictor(fit.spec, params, fit.divergence.limit)


def _correlation(fit: Fit, fitted: simulation.SimulatedRows) -> FloatArray | None:
    """The copula's, with the variation between subjects that the fitted effects took up."""
    matrix, subject = simulation.fitted_correlation(fit), fitted.subject
    if matrix is None or subject is None:
        return None
    count, rows = int(subject.max()) + 1, _raw_rows(fit)
    occasion = 0 * subject if len(matrix) == 1 or fitted.occasion is None else fitted.occasion
    first = representatives(subject, count)
    effects = [*np.asarray(rows.x).T, *rows.nominal.T]
    n_between = sum(np.array_equal(column[first][subject], column) for column in effects)
    counts = cross_tabulate(subject, occasion, (count, len(matrix)), None)
    return copula.restricted(matrix, counts, 1 + n_between)  # the thresholds are an intercept


def _subjects(
    subject: IntArray, table: dict[str, Any], tested: set[str], levels: list[IntArray]
) -> Subjects:
    """The arms are the tested factors, and the kinds all else, that are constant in a subject."""
    count = int(subject.max()) + 1
    first = representatives(subject, count)
    of_arm: list[tuple[IntArray, int]] = []
    of_kind: list[tuple[IntArray, int]] = []
    described = [(name in tested, variables.value_codes(column)) for name, column in table.items()]
    for is_tested, codes in [*described, *((False, own) for own in levels if own is not subject)]:
        if np.array_equal(codes[first][subject], codes):
            # A measurement, with a value for nearly every subject, defines no arms.
            is_arm = is_tested and 2 * len(np.unique(codes)) <= count
            (of_arm if is_arm else of_kind).append((codes[first], int(codes.max()) + 1))
    arm, kind = combine(of_arm, count)[0], combine(of_kind, count)[0]
    return Subjects(subject, arm, kind, np.bincount(arm) / count)


def _as_series(column: columns.Column) -> pd.Series:
    if not isinstance(column, columns.Labels) and column.ndim > 1:
        raise ValueError("The pilot's formula reads a matrix. Put its columns in the data.")
    return columns.as_pandas(column)
