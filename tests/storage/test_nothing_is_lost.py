"""A save that fails keeps the old file, and a saved formula knows its own function."""

import io
import os
import sys
import types

import numpy as np
import pytest
from numpy.testing import assert_allclose
from simulated import regression

import ordthresh
from ordthresh import DistributionModel, ThresholdModel

DATA = regression()
FITS = {
    "threshold": lambda: ThresholdModel.from_formula("y ~ x1", DATA).fit(),
    "curve": lambda: DistributionModel(np.exp(DATA["x1"]), family="johnson_sl").fit(),
}


class Unsaveable:
    def __reduce__(self):
        raise OSError("no way")


@pytest.mark.parametrize("kind", FITS)
@pytest.mark.parametrize("failure", [None, OSError("disk full"), KeyboardInterrupt()], ids=repr)
def test_a_failed_save_keeps_the_file_and_the_rows(kind, failure, tmp_path, monkeypatch):
    def fail(descriptor):
        raise failure

    result, file = FITS[kind](), tmp_path / "fit.pickle"
    result.save(file)
    before = file.read_bytes()
    if failure is None:
        result.attached = Unsaveable()
    else:
        monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises((OSError, KeyboardInterrupt)):
        result.save(str(file), remove_data=True)
    assert file.read_bytes() == before and list(tmp_path.iterdir()) == [file]
    assert_allclose(result.model.fit().params, result.params)


@pytest.mark.skipif(os.name != "posix", reason="links and modes")
def test_a_link_stays_one_and_a_private_file_private(tmp_path):
    result, file, link = FITS["threshold"](), tmp_path / "fit", tmp_path / "link"
    file.touch(0o600)
    link.symlink_to(file)
    result.save(link)
    assert link.is_symlink() and file.stat().st_mode & 0o777 == 0o600
    assert ordthresh.load(file).params.equals(result.params)
    with pytest.raises(FileNotFoundError, match=r"nowhere.fit'"):
        result.save(tmp_path / "nowhere" / "fit")


@pytest.mark.parametrize("remove_data", [False, True])
@pytest.mark.parametrize(
    ("now", "is_same"),
    [
        ("def coded(x): return 1.0 * (0.3 < x)", True),
        ("def coded(x): return (x > 0.5) * 1.0", False),
        ("def coded(x): return x", False),
        ("def coded(x, y): return x", False),
    ],
)
def test_a_name_that_now_means_another_function_is_refused(now, is_same, remove_data, monkeypatch):
    script = types.ModuleType("script")
    monkeypatch.setitem(sys.modules, "script", script)
    exec("def coded(x): return (x > 0.3) * 1.0", vars(script))
    result = ThresholdModel.from_formula("y ~ coded(x1)", DATA, eval_env=vars(script)).fit()
    expected, file = result.predict(DATA), io.BytesIO()
    result.save(file, remove_data)
    exec(now, vars(script))
    loaded = ordthresh.load(io.BytesIO(file.getvalue()))
    assert str(loaded.summary()) == str(result.summary())
    if is_same:
        assert_allclose(loaded.predict(DATA), expected)
    else:
        with pytest.raises(ValueError, match="coded"):
            loaded.predict(DATA)
