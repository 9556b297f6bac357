"""The reference's tables of options are those that the models obey."""

import re
from pathlib import Path

import pytest

from ordthresh.models.base import OPTIONS
from ordthresh.models.compatibility import COV_STRUCTS, COV_TYPES, METHODS, RESTRICTIONS

REFERENCE = (Path(__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8")


def listed(allowed, whole):
    if len(left_out := [name for name in whole if name not in allowed]) == 1:
        return f'not `"{left_out[0]}"`'
    return ", ".join(f'`"{name}"`' for name in allowed) if left_out else ""


def row_of(restriction):
    refused = [name for name in restriction.refused if name in OPTIONS]
    refused += ["bias_reduction"] * (not restriction.bias_reduction)
    cells = [
        restriction.title,
        listed(restriction.methods, METHODS),
        listed(restriction.cov_structs, COV_STRUCTS),
        listed(restriction.cov_types, COV_TYPES),
        ", ".join(f"`{name}`" for name in refused),
    ]
    return re.sub(" +", " ", f"| {' | '.join(cells)} |")


def test_the_table_of_restrictions():
    table = REFERENCE.split("| with | `method` |")[1].split("\n\n")[0].splitlines()[2:]
    assert table == [row_of(restriction) for restriction in RESTRICTIONS]


@pytest.mark.parametrize("name", METHODS)
def test_the_table_of_methods(name):
    table = REFERENCE.split("| `method` | `cov_type`, the default")[1].split("\n\n")[0]
    rows = (line.split(" | ") for line in table.splitlines()[2:])
    _, cov_types, options = next(cells for cells in rows if f'"{name}"' in cells[0])
    method, named = METHODS[name], re.findall(r'`"(\w+)"`', cov_types)
    assert set(named) - {"ml"} == set(method.cov_types) - {"survey"}
    assert next(kind for kind in named if kind != "pooled") == method.default_with_groups
    assert re.findall(r"`(\w+)`", options)[0] == method.options[0]
