"""Small trials with their tables, as release 0.2.0 pickled them.

To write a file, run this with that release of ordthresh and the oldest supported dependencies:

    python tests/storage/saved_tables.py tests/storage/NAME.tables.xz

Never write a committed file again: add one.
"""

import copy
import lzma
import pickle
import sys
import warnings

import saved_cases
from saved_cases import BY_PLOT, CR3, fit, separated, trial

from ordthresh import MixedThresholdModel, compare

FITS = {
    "pooled": lambda: fit(**BY_PLOT),
    "gee": lambda: fit(how={"method": "gee"}, **BY_PLOT),
    "separated": lambda: fit(data=separated(), **BY_PLOT),
    "single ratings": lambda: fit("y ~ C(plot)"),
    "sandwich": lambda: fit(how=CR3, **BY_PLOT),
    "mixed": lambda: fit("y ~ variety + x + (1 | plot)", model=MixedThresholdModel),
    "two factors": lambda: fit(
        "y ~ variety + x + (1 | plot) + (1 | variety:week)", model=MixedThresholdModel
    ),
}


def tables(result, term):
    """What the methods of results return."""
    found = {
        "means": result.marginal_means(term),
        "scores": result.marginal_means(term, which="mean"),
        "prediction": result.get_prediction(trial()[:4]),
        "median": result.get_prediction(trial()[:4], which="quantile"),
        "effects": result.get_margeff(),
        "terms": result.wald_test_terms(),
        "summary": result.summary(),
        "comparison": compare({"only": result}),
    }
    if not isinstance(result.model, MixedThresholdModel):
        found |= {"influence": result.get_influence(), "fit": result.goodness_of_fit()}
    return found


def saved(name):
    result = FITS[name]()
    term = "plot" if name == "single ratings" else "variety"
    found = tables(result, term)
    bare = copy.deepcopy(result)
    bare.remove_data()
    pairs = found["means"].pairwise().select_dtypes("number")
    return {
        "term": term,
        "forms": {"used": pickle.dumps(result, 4), "bare": pickle.dumps(bare, 4)},
        "figures": saved_cases.figures(result),
        "pairs": {column: values.tolist() for column, values in pairs.items()},
        "tables": {key: (pickle.dumps(table, 4), str(table)) for key, table in found.items()},
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with lzma.open(sys.argv[1], "wb") as file:
        pickle.dump({name: saved(name) for name in FITS}, file, 4)
