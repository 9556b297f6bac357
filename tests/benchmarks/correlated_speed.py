"""Time, memory and prediction with kinship and ar1 terms, for docs/correlated.md.

    python tests/benchmarks/correlated_speed.py [soybean] [held_out] [ocat] [pedigree] [field]

Times are processor seconds on one thread. Each part runs in a process of its own, whose peak
memory it reports. The first three need the soybean data, which are not part of the project, in the
folder of tests/outside_data.py; 'ocat' also needs R's mgcv, which takes minutes.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import numpy as np
import pandas as pd
from correlated_study import graded, series
from outside_data import FOLDER
from scipy import linalg, sparse

from ordthresh import MixedThresholdModel, kinship

SOYBEAN = "lodging ~ 1 + kinship(1 | line, K) + (1 | line) + (1 | block)"
OCAT = """
d <- read.csv("ratings.csv", stringsAsFactors = TRUE)
Z <- as.matrix(read.csv("root.csv", header = FALSE))[d$row, ]
took <- system.time(fit <- mgcv::gam(lodging ~ site + Z, data = d, family = mgcv::ocat(R = 5),
  paraPen = list(Z = list(diag(ncol(Z)))), method = "REML"))
cat(took[1] + took[2], 1 / fit$sp)
"""


def timed(work):
    started = time.process_time()
    found = work()
    return found, time.process_time() - started


def ranked(formula, data, K=None, factor=None, **options):
    result = MixedThresholdModel.from_formula(formula, data, eval_env={"K": K}, **options).fit()
    assert result.converged
    return result, result.random_effects_frame(factor)


def soybeans():
    with np.load(FOLDER / "soybean_markers.npz") as file:
        calls = np.where(file["markers"] < 0, np.nan, file["markers"])
        K = kinship.from_markers(pd.DataFrame(calls, file["lines"]))
    return pd.read_csv(FOLDER / "soybean_lodging.csv.gz"), K


def soybean():
    data, K = soybeans()
    matrix = (K.to_numpy() + np.eye(len(K))).T
    unit = timed(lambda: linalg.lapack.dpotrf(matrix, overwrite_a=1)[1])[1]
    matrix = None
    (result, _), seconds = timed(lambda: ranked(SOYBEAN, data, K, "line", time="site"))
    print(result.params[-3:].round(3).to_dict())
    print(f"{seconds:.0f} s, {seconds / unit:.0f} times a Cholesky factorisation of K")


def held_out():
    """Each fifth of the lines in turn, without the site at which all ratings are alike.

    The figures are rank correlations within sites. The last adds each plot's own block.
    """
    data, K = soybeans()
    data = data[data["site"] != "MI_2012"]
    for first in range(5):
        is_new = data["line"].isin(sorted(K.index)[first::5])
        result, table = ranked(SOYBEAN, data[~is_new], K, "line", time="site")
        linear = linear_predictions(data[~is_new], K, *result.params[-3:] / (np.pi**2 / 3))
        new, blocks = data[is_new], result.random_effects_frame("block")["estimate"]
        found = {"threshold": new["line"].map(table["estimate"]), "linear": new["line"].map(linear)}
        found["with blocks"] = found["threshold"] + new["block"].map(blocks).fillna(0)
        print(first, {name: within_sites(new, own) for name, own in found.items()}, flush=True)


def within_sites(data, predicted):
    sites = data.assign(predicted=predicted).groupby("site")
    each = [own["lodging"].corr(own["predicted"], "spearman") for _, own in sites]
    return round(float(np.average(each, weights=sites.size())), 4)


def linear_predictions(data, K, genetic, own, of_blocks):
    """Henderson's equations for the scores, with these variances over that of the noise."""
    codes = [pd.factorize(data[name]) for name in ("line", "block", "site")]
    z = sparse.hstack([sparse.identity(len(labels), format="csr")[at] for at, labels in codes])
    lines, count = codes[0][1], len(codes[0][1])
    precision = linalg.inv(genetic * K.loc[lines, lines] + own * np.eye(count), assume_a="pos")
    equations = (z.T @ z).toarray()
    equations[:count, :count] += precision
    blocks = count + np.arange(len(codes[1][1]))
    equations[blocks, blocks] += 1 / of_blocks
    effects = linalg.solve(equations, z.T @ data["lodging"].to_numpy(), assume_a="pos")[:count]
    return genetic * K[lines] @ (precision @ effects)


def ocat():
    data, K = soybeans()
    K = K.iloc[::10, ::10]
    data = data[data["line"].isin(K.index)].assign(lodging=data["lodging"].round().clip(1, 5))
    (result, _), ours = timed(lambda: ranked("lodging ~ site + kinship(1 | line, K)", data, K))
    print(f"{ours:.2f} s, variance {result.params.iloc[-1]:.3f}")
    with tempfile.TemporaryDirectory() as folder:
        data.assign(row=1 + K.index.get_indexer(data["line"])).to_csv(f"{folder}/ratings.csv")
        root = np.linalg.cholesky(K + 1e-6 * np.eye(len(K)))
        np.savetxt(f"{folder}/root.csv", root, delimiter=",")
        printed = subprocess.check_output(["Rscript", "-e", OCAT], cwd=folder, text=True)
    seconds, variance = map(float, printed.split())
    print(f"mgcv: {seconds:.0f} s, variance {variance:.3f}; {seconds / ours:.0f} times as long")


def generations(size):
    """Five of equal size, all rated. One in fifty is a sire, and any other may be a dam."""
    rng, count = np.random.default_rng(0), size // 5
    parents, values = np.zeros((size, 2), dtype=int), rng.normal(size=size)
    for start in range(count, size, count):
        own = slice(start, start + count)
        drawn = rng.integers([0, count // 50], [count // 50, count], (count, 2))
        parents[own] = 1 + start - count + drawn
        values[own] = values[parents[own] - 1].mean(axis=1) + 0.5**0.5 * values[own]
    table = pd.DataFrame(
        parents, columns=["sire", "dam"], index=pd.RangeIndex(1, size + 1, name="id")
    )
    return table.reset_index().assign(y=graded(rng, 1.5 * values, 5))


def families(size):
    """Sires with 5 dams of 2 offspring each."""
    rng, dam = np.random.default_rng(0), np.arange(size) // 2
    parents = rng.normal(size=size)[dam // 5] + rng.normal(size=size)[dam]
    y = graded(rng, 1.5 * (parents / 2 + 0.5**0.5 * rng.normal(size=size)), 5)
    return pd.DataFrame(
        {"id": size + np.arange(size), "sire": 1 + dam // 5, "dam": size // 5 + dam, "y": y}
    )


def pedigree():
    def seconds(data):
        formula = "y ~ 1 + kinship(1 | id, K)"
        return timed(lambda: ranked(formula, data, kinship.from_pedigree(data.iloc[:, :3])))[1]

    for layout in (families, generations):
        small, large = (seconds(layout(size)) for size in (10_000, 100_000))
        print(f"{layout.__name__}: {small:.1f} s, and {large / small:.1f} times that for 100,000")


def field():
    rng, (row, col) = np.random.default_rng(0), np.divmod(np.arange(10_000), 100)
    soil = np.linalg.cholesky(linalg.toeplitz(0.8 ** np.arange(100))) @ series(rng, 100, 100, 0.8)
    data = pd.DataFrame(
        {"row": row, "col": col, "field": 1, "y": graded(rng, 1.5 * soil.ravel(), 5)}
    )
    print(f"{timed(lambda: ranked('y ~ 1 + ar1(row + col | field)', data))[1]:.1f} s")


PARTS = {part.__name__: part for part in (soybean, held_out, ocat, pedigree, field)}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if len(sys.argv) == 2:
        print(sys.argv[1], flush=True)
        PARTS[sys.argv[1]]()
        print(f"peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")
    for name in (sys.argv[1:] or PARTS) if len(sys.argv) != 2 else ():
        subprocess.run([sys.executable, __file__, name], check=True)
