"""What the threshold models share: reading the data, naming parameters, predicting."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np
import patsy
from statsmodels.base.model import LikelihoodModel

from ordthresh._boundary import DefaultErrstate, frames_inside
from ordthresh._messages import NotApplicable, announce, reject_unknown
from ordthresh._storable import Storable
from ordthresh._typing import FloatArray
from ordthresh.data.blocks import Blocks
from ordthresh.data.building.pipeline import CompleteRows, build
from ordthresh.data.dataset import Dataset, Tally
from ordthresh.data.design import Design
from ordthresh.data.ratings import Ratings
from ordthresh.data.request import ModelOptions, Request
from ordthresh.data.schema import Schema
from ordthresh.links import Link, as_link
from ordthresh.models.fit_options import read_params
from ordthresh.models.labels import ModelLabels
from ordthresh.spec.cutpoints import Cutpoints
from ordthresh.spec.families import as_family
from ordthresh.spec.specification import Specification

Model = TypeVar("Model", bound="BaseModel")
OPTIONS = ("link", *(option.name for option in fields(ModelOptions) if option.name != "random"))
_ELSEWHERE = {"distr": "link=", "re_formula": "MixedThresholdModel"}


class BaseModel(DefaultErrstate, Storable, LikelihoodModel):
    """statsmodels' own constructor is not called: its checks cost more than a whole fit here."""

    k_constant = 0

    def _read(
        self, request: Request, link: Any, blocks: Blocks[CompleteRows] | None = None
    ) -> None:
        chosen, family = as_link(link), as_family(request.options.family)
        dataset = build(request, blocks)
        spec = Specification.of(dataset.designs().typical, dataset.cutpoints, chosen, family)
        self._adopt(dataset, spec)
        announce(dataset.schema.notes)

    def _adopt(self, dataset: Dataset, spec: Specification) -> None:
        self._dataset, self._spec, schema = dataset, spec, dataset.schema
        index = None if dataset.ratings is None else dataset.ratings.index
        self.data = ModelLabels(self._param_names(), schema.response, schema.labelled, index)

    @property
    def _schema(self) -> Schema:
        return self._dataset.schema

    @property
    def _tally(self) -> Tally:
        return self._dataset.tally

    @property
    def _ratings(self) -> Ratings | None:
        return self._dataset.ratings

    def _param_names(self) -> list[str]:
        return self._schema.param_names(self._spec)

    def _without_data(self: Model) -> Model:
        bare = copy.copy(self)
        bare._adopt(replace(self._dataset, source=None), self._spec)
        return bare

    def _with_cutpoints(self: Model, cutpoints: Cutpoints) -> Model:
        if cutpoints is self._spec.cutpoints:
            return self
        other, spec = copy.copy(self), replace(self._spec, cutpoints=cutpoints)
        other._adopt(self._dataset.with_cutpoints(cutpoints), spec)
        return other

    def _rows(self) -> Ratings:
        if self._ratings is None:
            raise NotApplicable(
                "This model does not hold its rows (they were removed by remove_data, or never "
                "collected from Dask). Build it again from a pandas DataFrame."
            )
        return self._ratings

    def _raw_design(self) -> Design:
        """The design in the coordinates of the user's parameters."""
        return replace(self._rows().design, covariates=self._rows().raw)

    def _params(self, params: Any, what: str = "params") -> FloatArray:
        return read_params(params, self.data.param_names, what)

    def _start(self, start_params: Any) -> FloatArray | None:
        if start_params is None:
            return None
        return self._schema.centring.working(self._spec, self._params(start_params, "start_params"))

    @property
    def endog(self) -> FloatArray | None:
        """Each rating's category, counted from 0; None once the data are removed."""
        return None if self._ratings is None else self._ratings.design.y.copy()

    @property
    def exog(self) -> FloatArray | None:
        """The columns of the slopes; None once the data are removed."""
        return None if self._ratings is None else np.array(self._raw_design().rows().x)

    @property
    def freq_weights(self) -> FloatArray:
        """How many times each row of `score_obs` counts; ones without `freq_weights`.

        statsmodels' sandwich helpers, such as ``cov_white_simple``, read it so as not to square
        the frequencies that the scores carry. Sampling and dropout weights are to be squared.
        """
        design = self._rows().design
        return np.ones(len(design)) if design.frequencies is None else design.frequencies.copy()

    @property
    def formula(self) -> str | None:
        """The formula, if the model was built from one."""
        return self._schema.formula

    @property
    def categories(self) -> list[Any]:
        """The response's labels, lowest first."""
        return list(self._schema.categories)

    @property
    def family(self) -> str:
        """The response family: "cumulative", "sequential" or "adjacent"."""
        return self._spec.family.name

    @property
    def link(self) -> Link:
        """The link as it was given, with any shapes that are to be estimated left open."""
        return self._spec.link

    @property
    def nobs(self) -> float:
        """The number of ratings, counted with their `freq_weights`."""
        total = self._tally.ratings
        return int(total) if total == int(total) else total

    def information(self, params: Any) -> FloatArray:
        """Return the observed information, which is minus the Hessian."""
        return -self.hessian(params)


def formula_request(
    formula: Any, data: Any, subset: Any, drop_cols: Any, options: Mapping[str, Any], eval_env: Any
) -> Request:
    """The request of `from_formula`. Names other than columns are those of its caller."""
    if drop_cols is not None:
        raise ValueError("drop_cols is not supported. Leave the term out of the formula instead.")
    depth = 0 if eval_env is None else eval_env
    if isinstance(depth, int | np.integer):
        eval_env = (
            {} if depth == -1 else patsy.EvalEnvironment.capture(int(depth) + frames_inside())
        )
    if not isinstance(eval_env, Mapping | patsy.EvalEnvironment):
        raise ValueError(
            "eval_env must be a dict of names, a patsy.EvalEnvironment, or the number of calls "
            "to go up from the caller."
        )
    outside = eval_env if isinstance(eval_env, Mapping) else eval_env.namespace
    return Request.from_formula(formula, data, ModelOptions(**options), outside, subset)


def check_options(where: str, given: Mapping[str, Any], further: tuple[str, ...] = ()) -> None:
    for name, remedy in _ELSEWHERE.items():
        if name in given:
            raise ValueError(f"{where} has no option {name!r}. Use {remedy}.")
    reject_unknown(where, given, (*OPTIONS, *further))
