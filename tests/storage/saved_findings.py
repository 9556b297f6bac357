"""Means, predictions and other tables of every kind of fit, as a release pickled them.

To write a file, run this with that release of ordthresh and the oldest supported dependencies:

    python tests/storage/saved_findings.py tests/storage/NAME.findings.xz

Never write a committed file again: add one.
"""

import copy
import lzma
import pickle
import sys
import warnings

import numpy as np
import saved_cases
from saved_cases import BY_PLOT, CR3, fit, trial

from ordthresh import MixedThresholdModel, TransitionModel, compare

FITS = ["labels", "transforms", "arrays", "shape", "scipy link", "separation", "nominal and scale"]
FITS += ["offset and weights", "aliased", "clusters", "gee", "wls", "dask", "sequential", "survey"]
FITS += ["dropout", "mixed", "mixed slopes", "mixed factors", "transition"]
PROTOCOLS = {"wls": 0, "mixed factors": 2, "labels": 5}


def with_an_empty_cell():
    data = trial().query("variety != 'c' or week != 2")
    return fit("y ~ variety * C(week)", data, how=CR3, groups="plot")


def with_a_blank_week():
    data = trial().assign(y=lambda d: d["y"] * (d["week"] > 0))
    return fit(data=data, how=CR3, **BY_PLOT)


def with_a_sparse_factor():
    row = np.arange(1800)
    data = trial().iloc[row % 54].assign(line=row % 61, x=row // 61, y=row % 4)
    return fit("y ~ variety + x + C(line)", data, how={"cov_type": "HC0"}, family="adjacent")


def without_rows():
    result = copy.deepcopy(saved_cases.fresh("ml"))
    result.remove_data()
    return result


OTHER_FITS = {f.__name__: f for f in (with_an_empty_cell, with_a_blank_week, with_a_sparse_factor)}
OTHER_FITS["without_rows"] = without_rows


def calls(result, rows):
    """Each gives a table, unless it does not apply to this fit."""
    found = {
        "means": lambda: result.marginal_means("variety"),
        "means by week": lambda: result.marginal_means("variety", by="week"),
        "probabilities": lambda: result.marginal_means("variety", by="week", which="prob"),
        "scores": lambda: result.marginal_means("variety", which="mean"),
        "fitted": lambda: result.get_prediction(),
        "linear": lambda: result.get_prediction(rows, which="linear"),
        "average": lambda: result.get_prediction(rows, which="mean", average=True),
        "quartiles": lambda: result.get_prediction(rows, which="quantile", q=[0.25, 0.75]),
        "exceedance": lambda: result.get_prediction(rows, which="exceedance", value=1),
        "effects": lambda: result.get_margeff(),
        "influence": lambda: result.get_influence(),
        "terms": lambda: result.wald_test_terms(),
        "fit": lambda: result.goodness_of_fit(),
        "summary": lambda: result.summary(),
        "comparison": lambda: compare({"this": result, 2: saved_cases.fresh("ml")}),
    }
    if isinstance(result.model, MixedThresholdModel):
        found["at zero"] = lambda: result.marginal_means("variety", which="mean", effects="zero")
        found["test of a variance"] = lambda: result.test_variance()
        for which in ("prob", "linear", "quantile"):
            found[f"subject's {which}"] = lambda which=which: result.get_prediction(
                rows, which=which, effects="subject"
            )
    if isinstance(result.model, TransitionModel):
        found["states"] = lambda: result.state_probabilities("x", at={"x": [0, 1]})
        found["time"] = lambda: result.time_in(["none", "low"], "x", at={"x": [0, 1]})
    return found


def tables(name):
    result = OTHER_FITS[name]() if name in OTHER_FITS else saved_cases.fresh(name)
    saved_cases.use(result)
    rows = saved_cases.labelled() if name in ("labels", "transition") else trial()
    rows = rows.iloc[2:9].assign(previous="low", line=3)
    for kind, call in calls(
        result, rows[["x", "z"]].to_numpy() if name == "arrays" else rows
    ).items():
        if name == "with_a_sparse_factor" and kind != "linear":  # its rows are many
            continue
        try:
            yield kind, call()
        except (ValueError, AttributeError, NotImplementedError):
            continue


def figures(table):
    """What can be read from a table afterwards, as lists. The level is one that is new to it."""
    if hasattr(table, "as_html"):
        return {"text": [table.as_text(), table.as_latex(), str(table.tables[-1])]}
    takes_alpha = hasattr(table, "pairwise") or hasattr(table, "se") or hasattr(table, "margeff")
    frames = {"table": table.summary_frame(0.3) if takes_alpha else table.summary_frame()}
    if hasattr(table, "pairwise"):
        frames["pairs"] = table.pairwise("none")[["estimate"]]
    return {
        name: frame.select_dtypes("number").to_numpy(float).tolist()
        for name, frame in frames.items()
    }


def saved(name):
    found = {}
    for kind, table in tables(name):
        printed = str(table)  # which also fills its caches
        # The tables of statsmodels cannot be pickled in the oldest protocol.
        protocol = 4 if hasattr(table, "tables") else PROTOCOLS.get(name, 4)
        found[kind] = pickle.dumps(table, protocol), printed, figures(table)
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with lzma.open(sys.argv[1], "wb") as file:
        pickle.dump({name: saved(name) for name in [*FITS, *OTHER_FITS]}, file, 4)
