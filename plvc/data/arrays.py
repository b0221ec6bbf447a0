"""Turn the array constructor's arguments into a frame and a formula."""

from typing import Any

import numpy as np
import pandas as pd

from plvc.data.columns import as_column, as_frame, tidy
from plvc.exceptions import PLVCError
from plvc.formula.options import Options
from plvc.formula.parse import Formula, Varying, lookup_code


def _is_vector(values: Any) -> bool:
    try:
        return np.ndim(values) == 1
    except ValueError:
        return False


def _columns(role: str, values: Any, stem: str) -> list[tuple[str, Any]]:
    """Name each column: as pandas does, `const` for ones, or else by `stem`."""
    if values is None:
        return []
    if isinstance(values, pd.DataFrame):
        named = list(values.items())
    elif hasattr(values, "schema"):  # polars and Arrow: their columns go by position
        named = [(None, column) for _, column in as_frame(values).items()]
    elif not isinstance(values, pd.Series | pd.Index | pd.Categorical) and _is_vector(values):
        named = [(None, as_column(values))]
    elif isinstance(values, pd.Series | pd.Index | pd.Categorical):
        named = [(getattr(values, "name", None), pd.Series(values))]
    else:
        try:
            array = np.asanyarray(values)
        except ValueError:
            array = np.empty(())
        if array.ndim not in (1, 2):
            raise PLVCError(
                f"{role} must be a vector or a matrix with a row for each observation; "
                f"got {type(values).__name__} of shape {array.shape}. For a formula, "
                "use PLVC.from_formula(formula, data)."
            )
        named = [(None, as_column(one)) for one in (array.T if array.ndim == 2 else [array])]
    columns, count = [], 0
    for name, column in named:
        column = tidy(column)
        if stem in "wx" and column.dtype.kind == "b":
            column = column.astype("Float64")
        if not isinstance(name, str):
            ones = stem in "wx" and len(column) and column.dropna().eq(1).all()
            count += not ones
            name = (
                "const" if ones else stem if stem in "yz" and len(named) == 1 else f"{stem}{count}"
            )
        columns.append((name, column))
    return columns


def _side_by_side(columns: Any) -> Any:
    """Join indexes by position; labels must agree, as between the other arguments."""
    labels = [one.index for one in columns if isinstance(one, pd.Series)]
    _check_labels(labels)
    joined = pd.concat([as_column(one).reset_index(drop=True) for one in columns], axis=1)
    return joined.set_axis(labels[0]) if labels else joined.to_numpy()


def _check_labels(indexes: list[Any]) -> None:
    if any(not index.equals(indexes[0]) for index in indexes):
        raise PLVCError(
            "The pandas arguments have different indexes, so their rows may not match. "
            "Take them from one frame, or pass arrays."
        )


def frame_and_formula(
    endog: Any, exog: Any, exog_vc: Any, by: Any, options: Options
) -> tuple[Any, Formula]:
    """Return the data in one frame, and a formula without implied intercepts."""
    nested = isinstance(by, list | tuple) and by and all(np.ndim(one) == 1 for one in by)
    if nested and len(by) != len(endog):  # a list of indexes, as in a formula
        by = _side_by_side(by)
    given = {"endog": (endog, "y"), "exog": (exog, "w"), "exog_vc": (exog_vc, "x"), "by": (by, "z")}
    roles = {role: _columns(role, *arguments) for role, arguments in given.items()}
    if len(roles["endog"]) != 1 or bool(roles["exog_vc"]) != bool(roles["by"]):
        raise PLVCError(
            "endog must be one column, and exog_vc and by must be given together. "
            "Call PLVC(y, w, x, z), with None for a part that the model lacks."
        )
    if not roles["exog"] and not roles["exog_vc"]:
        raise PLVCError("The model has no regressors. Give exog, exog_vc or both.")
    count = len(roles["endog"][0][1])
    indexes = [v.index for v, _ in given.values() if isinstance(v, pd.Series | pd.DataFrame)]
    data: dict[str, Any] = {}
    codes: dict[str, list[str]] = {role: [] for role in roles}
    labels = {}
    for role, columns in roles.items():
        for name, column in columns:
            if len(column) != count:
                raise PLVCError(
                    f"{role} has {len(column)} rows, but endog has {count}. "
                    "Give every argument one row for each observation."
                )
            column = column.reset_index(drop=True)
            while name in data and (
                lookup_code(name) in codes[role] or not data[name].equals(column)
            ):
                name += "_"
            data[name], labels[lookup_code(name)] = column, name
            codes[role].append(lookup_code(name))
    _check_labels(indexes)
    frame = pd.DataFrame(data).set_axis(indexes[0] if indexes else pd.RangeIndex(count))
    right, varying = ["0", *codes["exog"]], []
    if codes["by"]:
        varying.append(Varying(tuple((c,) for c in codes["exog_vc"]), tuple(codes["by"]), options))
        where = codes["by"][0] if len(codes["by"]) == 1 else f"[{', '.join(codes['by'])}]"
        right.append(f"vc({' + '.join(['0', *codes['exog_vc']])}, by={where})")
    text = f"{codes['endog'][0]} ~ {' + '.join(right)}"
    constant = tuple((code,) for code in codes["exog"])
    return frame, Formula(text, codes["endog"][0], constant, tuple(varying), labels)
