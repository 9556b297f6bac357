"""Relationships for the term ``kinship(1 | line, K)``, from markers or from a pedigree."""

from ordthresh.data.random.markers import from_markers
from ordthresh.data.random.pedigree import from_pedigree

__all__ = ["from_markers", "from_pedigree"]
