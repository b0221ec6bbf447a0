"""The Python names that a formula can see, and those that it keeps."""

import builtins
import copy
import importlib
import numbers
import pickle
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import cloudpickle
import numpy as np
import patsy
import patsy.builtins

from plvc.exceptions import PLVCError, warn

FALLBACK = {
    **vars(builtins),
    "np": np,
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
}


def caller_names(eval_env: Any, depth: int) -> dict[str, Any]:
    """Copy the names visible `depth` frames above the caller, moved by `eval_env`."""
    if isinstance(eval_env, patsy.EvalEnvironment):
        spaces = eval_env._namespaces
    elif isinstance(eval_env, Mapping):
        spaces = [eval_env]
    elif isinstance(eval_env, numbers.Integral) and int(eval_env) < 0:
        spaces = []
    else:
        try:
            frame = sys._getframe(depth + 1 + eval_env)
        except (TypeError, ValueError):
            raise PLVCError(
                "eval_env must count the frames above the call, or be a dict or a "
                f"patsy EvalEnvironment; got {eval_env!r}. Use 0 for your own names."
            ) from None
        spaces = [frame.f_locals, frame.f_globals]
    return {name: value for space in spaces[::-1] for name, value in space.items()}


def light_names(names: Mapping[str, Any]) -> dict[str, Any]:
    """Keep the functions, modules and scalars, which later formulas may use."""
    return {
        name: value
        for name, value in names.items()
        if callable(value) or isinstance(value, ModuleType | numbers.Number | str)
    }


@dataclass(frozen=True)
class Stored:
    """A saved value, opened only when a formula is evaluated again."""

    module: str | None = None
    payload: bytes | None = None

    def open(self, name: str) -> Any:
        try:
            if self.module is not None:
                return importlib.import_module(self.module)
            return pickle.loads(self.payload or b"")
        except Exception as error:
            raise PLVCError(
                f"The formula's {name!r} could not be restored from the saved result "
                f"({error}). Install what it needs, or fit the model again."
            ) from error


def store(name: str, value: Any) -> Any:
    """Return plain values as they are, and anything else as `Stored`."""
    if isinstance(value, Stored) or type(value) in (int, float, str, bool, type(None)):
        return value
    if isinstance(value, ModuleType):
        return Stored(module=value.__name__)
    try:
        return Stored(payload=cloudpickle.dumps(value, protocol=4))
    except Exception as error:
        warn(
            f"The formula's {name!r} cannot be saved ({error}), so the loaded result "
            "will not predict new rows. Compute that term as a column first."
        )
        return Stored()


@dataclass(frozen=True)
class Scope:
    """The values, as they were at the fit, of the names that a formula uses."""

    values: dict[str, Any] = field(default_factory=dict)

    def remember(self, name: str, value: Any) -> None:
        mutable = isinstance(value, list | dict | set) or hasattr(value, "__array__")
        self.values[name] = copy.copy(value) if mutable else value

    def opened(self) -> dict[str, Any]:
        return {
            name: value.open(name) if isinstance(value, Stored) else value
            for name, value in self.values.items()
        }
