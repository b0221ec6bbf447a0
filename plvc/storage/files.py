"""Write and read a saved object, at a path or in an open binary file."""

import pickle
from contextlib import nullcontext
from typing import Any, TypeVar

from plvc.exceptions import PLVCError

T = TypeVar("T")


def write(value: object, target: Any) -> None:
    """Pickle first, so that a failure leaves an existing file as it was."""
    payload = pickle.dumps(value, protocol=4)
    with nullcontext(target) if hasattr(target, "write") else open(target, "wb") as file:
        file.write(payload)


def read(kind: type[T], origin: Any) -> T:
    """Return the object of this kind that a file holds."""
    with nullcontext(origin) if hasattr(origin, "read") else open(origin, "rb") as file:
        try:
            found = pickle.load(file)
            if not isinstance(found, kind):
                raise TypeError(f"it holds a {type(found).__name__}")
        except PLVCError:
            raise
        except Exception as error:
            raise PLVCError(
                f"{origin} is not a whole saved plvc result ({error}). "
                "Give a file that save() wrote."
            ) from error
    return found
