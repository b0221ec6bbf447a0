"""The results kept in saved/, and what each must still give.

Run this file once for a new format. It adds files, and never replaces one.
"""

import json
from pathlib import Path

import numpy as np
from common import KINDS, firms, fit

from plvc.storage.schema import FORMAT

FOLDER = Path(__file__).parent / "saved"
FORMULA = "lnY ~ center(lnw) + C(g) + vc(np.log(lnK + 5), by=z{df})"


def numbers(res, whole):
    """Return estimates and predictions; a `whole` result also uses its rows."""
    new = {"lnw": [1.0, 3.0], "g": ["c", "a"], "lnK": [2.0, 3.0], "z": [1.0, 2.0]}
    curve = res.curves["np.log(lnK + 5)"]
    found = [res.params, res.bse, [res.rsquared, res.aic], res.predict(new), curve.average()]
    found.append(curve.summary_frame([1, 2]).iloc[:, :4].to_numpy().ravel())
    if whole:
        found += [res.resid[:3], res.leverage[:3], res.get_robustcov_results("HC1").bse]
    return np.concatenate(found).tolist()


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for kind in KINDS:
        res = fit(kind, firms(60), FORMULA, "wt", cov_type="cluster", cov_kwds={"groups": "firm"})
        for name, whole in ((kind, True), (f"{kind}-light", False)):
            if not (path := FOLDER / f"format{FORMAT}-{name}.pickle").exists():
                res.save(path, remove_data=not whole)
                path.with_suffix(".json").write_text(json.dumps(numbers(res, whole)) + "\n")
