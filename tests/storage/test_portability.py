"""A saved result opens anywhere, and holds only what it says."""

import importlib
import json
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from awkward import BY_HAND, MODEL, in_new_process, or_refused, reloaded
from numpy.testing import assert_allclose

from plvc import PLVC, PLVCResults, PLVCWarning

SAVED = Path(__file__).parents[1] / "saved" / "elsewhere"  # from pandas 2.0, and Python 3.12


def test_periods_saved_under_pandas_2():
    """A result with annual periods, saved under pandas 2.0, opens under any later pandas."""
    expected = json.loads((SAVED / "period.json").read_text())
    res = PLVCResults.load(SAVED / "period.pickle")
    assert res.params.to_dict() == pytest.approx(expected["params"])
    assert res.bse.to_dict() == pytest.approx(expected["bse"])
    assert_allclose(res.curves["x"](pd.PeriodIndex(expected["at"], freq="Y")), expected["curve"])


def test_function_saved_under_another_python(tmp_path):
    """A function saved under Python 3.12 predicts or is refused, and the rest still works."""
    code = """
        import json, pathlib, sys
        import pandas as pd
        from plvc import PLVCError, PLVCResults

        path = pathlib.Path(sys.argv[1])
        given = json.loads(path.with_suffix(".json").read_text())
        res = PLVCResults.load(path)
        res.summary().as_text()
        res.plot()
        found = {"params": res.params.to_dict(), "bse": res.bse.to_dict()}
        found["curve"] = list(res.curves["x"](given["at"]))
        try:
            found["predicted"] = list(res.predict(pd.DataFrame(given["new"])))
        except PLVCError as error:
            found["refusal"] = str(error)
        print(json.dumps(found))
    """
    expected = json.loads((SAVED / "function.json").read_text())
    found = in_new_process(tmp_path, code, (SAVED / "function.pickle").resolve())
    if "refusal" in found:
        assert re.search("python|version|restore", found.pop("refusal"), re.IGNORECASE)
    for name, values in found.items():
        assert values == pytest.approx(expected[name])


def test_unused_objects_do_not_block_loading(panel, tmp_path, monkeypatch):
    """A result opens where the class behind a column that it never used is not installed."""
    (tmp_path / "private").mkdir()
    (tmp_path / "private" / "field_notes.py").write_text("class Note:\n    pass\n")
    monkeypatch.syspath_prepend(tmp_path / "private")
    panel["note"] = importlib.import_module("field_notes").Note()
    PLVC.from_formula(MODEL, panel).fit().save(tmp_path / "fit.pickle")
    code = "import plvc; print(plvc.PLVCResults.load('fit.pickle').params['w'])"
    assert_allclose(in_new_process(tmp_path, code), smf.ols(BY_HAND, panel).fit().params["w"])


def test_center_under_another_name_survives_saving(panel):
    """patsy's center, imported under another name, keeps its mean in a saved result."""
    res = PLVC.from_formula(MODEL + " + demean(v)", panel, eval_env={"demean": patsy.center}).fit()
    expected = smf.ols(BY_HAND + " + v", panel).fit().fittedvalues.head()
    assert_allclose(reloaded(res).predict(panel.head()), expected)


def test_remove_data_leaves_out_a_frame_that_the_formula_names(panel, tmp_path):
    """A file saved without data holds no rows of the frame, or else plvc says that it does."""
    panel["name"] = np.array([f"patient-{k:04d}" for k in panel.index], dtype=object)
    path = tmp_path / "fit.pickle"
    with or_refused("data|frame|rows"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = PLVC.from_formula(MODEL + " + I(v - panel.v.mean())", panel).fit()
        res.remove_data()
        res.save(path)
        warned = any(issubclass(warning.category, PLVCWarning) for warning in caught)
        kept = b"patient-0123" in path.read_bytes()
        assert warned or not kept
