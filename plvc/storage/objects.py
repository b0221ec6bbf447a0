"""Values that are not plain, such as a user's function: pickled apart, and opened with care."""

import io
import opcode
import pickle
import sys
from dataclasses import dataclass
from importlib import import_module
from types import CodeType, ModuleType
from typing import Any

import cloudpickle

from plvc.exceptions import warn
from plvc.formula.scope import PATSY, Deferred, Unavailable

PYTHON = str(sys.implementation.cache_tag)


def _is_native(bytecode: bytes) -> bool:
    """Tell this Python's bytecode from another's, for format 1, which did not record which.

    From 3.11 on, the versions differ in the zeroed cache words that follow each instruction.
    """
    caches: Any = getattr(opcode, "_inline_cache_entries", None)
    if caches is None:
        return True  # 3.10 takes other arguments, so a later version's code fails to load
    words, place = bytecode[::2], 0
    while place < len(words):
        name = opcode.opname[words[place]]
        count = caches.get(name, 0) if isinstance(caches, dict) else caches[words[place]]
        if name.startswith(("<", "CACHE", "INSTRUMENTED")) or any(words[place + 1 :][:count]):
            return False
        place += 1 + count
    return place == len(words) and opcode.opmap["RESUME"] in words


class _Unpickler(pickle.Unpickler):
    """Refuses code from another version of Python, which would crash this one."""

    python: str | None

    def _code(self, *arguments: Any) -> CodeType:
        bytecode = next(one for one in arguments if isinstance(one, bytes))
        if self.python != PYTHON and (self.python or not _is_native(bytecode)):
            raise RuntimeError("it was saved under another version of Python")
        return CodeType(*arguments)

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        if name == "_builtin_type":
            return lambda kind: self._code if kind == "CodeType" else found(kind)
        return self._code if found is CodeType else found


@dataclass(frozen=True)
class Stored(Deferred):
    """A module or one of its attributes, or else a pickle and the Python that wrote it."""

    module: str | None = None
    payload: bytes | None = None
    python: str | None = None
    attribute: str | None = None

    def restore(self, name: str) -> Any:
        try:
            if self.module is not None:
                module = import_module(self.module)
                return module if self.attribute is None else getattr(module, self.attribute)
            unpickler = _Unpickler(io.BytesIO(self.payload or b""))
            unpickler.python = self.python
            return unpickler.load()
        except Exception as error:
            return Unavailable(
                f"{name!r} could not be restored from the saved result ({error}). Use the "
                "Python and the packages that saved it, or fit the model again."
            )


def store(name: str, value: Any) -> Stored:
    """Set a value apart, so that a failure to open it spoils nothing else."""
    if isinstance(value, ModuleType):
        return Stored(value.__name__)
    if known := next((key for key, builtin in PATSY.items() if builtin is value), None):
        return Stored("patsy.builtins", attribute=known)
    try:
        return Stored(payload=cloudpickle.dumps(value, protocol=4), python=PYTHON)
    except Exception as error:
        warn(
            f"{name!r} cannot be saved ({error}), so the loaded result will lack it. If the "
            "formula uses it, compute that term as a column first."
        )
        return Stored()
