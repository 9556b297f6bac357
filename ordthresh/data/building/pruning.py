"""Dropping the columns that cannot have an effect of their own, and saying so."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh._messages import Note, listing
from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.data.blocks import Blocks
from ordthresh.data.building.aliasing import Aliasing, Candidates, find_aliases
from ordthresh.data.building.centring import Centring, Shift
from ordthresh.data.building.matrices import Expanded
from ordthresh.data.formulas.formula import Coding
from ordthresh.spec.covariates import Covariates
from ordthresh.spec.cutpoints import Cutpoints

Matrices = Mapping[str, FloatArray]


@dataclass(frozen=True)
class Pruning:
    """Which columns of each part of the equation are kept.

    `location` covers the nominal columns and then those of x. A variable that is in both is
    therefore dropped from x, whose effect the nominal effects include.
    """

    location: Aliasing
    scale: Aliasing
    n_nominal: int
    informative: BoolArray  # by stratum: whether it has any threshold

    @classmethod
    def of(cls, blocks: Blocks[Expanded], cutpoints: Cutpoints, n_nominal: int) -> Pruning:
        informative = cutpoints.possible.sum(axis=1) > 1
        found = find_aliases(blocks.map(partial(_candidates, informative)))
        return cls(found["location"], found["scale"], n_nominal, informative)

    def kept(self, part: str) -> BoolArray:
        if part == "scale":
            return self.scale.kept
        kept = self.location.kept
        return kept[self.n_nominal :] if part == "x" else kept[: self.n_nominal]

    def covariates(
        self, matrices: Matrices, offset: FloatArray | None, stratum: IntArray
    ) -> Covariates:
        """The kept columns, in the user's coordinates."""
        x, nominal, scale = (
            matrices[part] if self.kept(part).all() else matrices[part][:, self.kept(part)]
            for part in ("x", "nominal", "scale")
        )
        return Covariates(x, nominal, scale, matrices["random"], offset, stratum)

    def gap(self, matrices: Matrices, stratum: IntArray) -> FloatArray:
        """Rows by dropped columns: above 1 in size where a row needs that column's effect."""
        if self.location.kept.all() and self.scale.kept.all():
            return np.zeros((len(stratum), 0))
        location = self.location.gap(np.hstack([matrices["nominal"], matrices["x"]]), stratum)
        scale = self.scale.gap(matrices["scale"], np.zeros_like(stratum))
        return np.hstack([location, scale]) * self.informative[stratum, None]

    def centring(self, has_offset: bool) -> Centring:
        split = int(self.kept("nominal").sum())
        return Centring(
            Shift.of(self.location, slice(split, None)),
            Shift.of(self.location, slice(0, split)),
            # An offset fixes the unit of the latent scale, so its zero cannot be moved.
            Shift.of(self.scale, slice(None), centred=not has_offset),
        )

    def notes(self, codings: Mapping[str, Coding]) -> list[Note]:
        """Say which columns were dropped, and why."""
        names = np.array([*codings["nominal"].names, *codings["x"].names], dtype=object)
        kept, combination = self.location.kept, self.location.combination
        is_slope = np.arange(len(names)) >= self.n_nominal
        # A column that only the other part determines is absorbed, as by the thresholds.
        peers = is_slope[kept, None] == is_slope[~kept]
        collinear = ((combination != 0) & peers).any(axis=0)
        notes = []
        if (~collinear).any():
            absorbed = listing(names[~kept][~collinear], quote=False)
            text = "Dropped because the thresholds absorb them, or they do not vary: "
            empty = (self.location.by_stratum == 0).all(axis=0) & (combination == 0).all(axis=0)
            doubtful = empty.any() and self.informative.all()
            notes.append(Note(f"{text}{absorbed}.", ValueWarning if doubtful else None))
        if collinear.any():
            causes = names[kept][(combination[:, collinear] != 0).any(axis=1)]
            text = (
                f"Dropped as collinear with {listing(causes, quote=False)}: "
                f"{listing(names[~kept][collinear], 20, quote=False)}. The effects that remain "
                "include theirs. Remove the redundant terms to choose which stay."
            )
            notes.append(Note(text, ValueWarning))
        if not self.scale.kept.all():
            dropped = np.array(codings["scale"].names, dtype=object)[~self.scale.kept]
            text = (
                f"Dropped from the scale as constant or collinear: {listing(dropped, 20, False)}."
            )
            notes.append(Note(text, ValueWarning))
        return notes


def _candidates(informative: BoolArray, block: Expanded) -> dict[str, Candidates]:
    """Rows of a stratum without thresholds say nothing about any effect, and are left out."""
    matrices, stratum = block.matrices, block.stratum
    used = None if informative.all() else np.flatnonzero(informative[stratum])
    location = [matrices["nominal"], matrices["x"]]
    return {
        "location": Candidates(location, stratum, len(informative), used),
        "scale": Candidates([matrices["scale"]], np.broadcast_to(0, len(stratum)), 1, used),
    }
