"""Call a method that a user wrote, and name it if it fails."""

from collections.abc import Iterator
from contextlib import contextmanager

from ..errors import CqrkitError, ParameterError


@contextmanager
def users_method(atom: object, method: str, given: str) -> Iterator[None]:
    """Turn any other error into one that names the method and says what it is ``given``."""
    try:
        yield
    except CqrkitError:
        raise
    except Exception as error:
        raise ParameterError(
            f"{type(atom).__name__}.{method} raised {error!r}; it must work on {given}."
        ) from error
