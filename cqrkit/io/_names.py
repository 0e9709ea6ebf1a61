"""How a column's name is spelt in a formula, and inside the Python code of a term."""

import keyword
import re
from collections.abc import Container

from formulaic.transforms import TRANSFORMS

_ALIAS = re.compile(r"_cqrkit_([0-9a-f]+)_")


def alias(name: str) -> str:
    """Give any column name a spelling that is safe both in a formula and in Python."""
    taken = keyword.iskeyword(name) or name in TRANSFORMS
    if name.isascii() and name.isidentifier() and not taken:
        return name
    return f"_cqrkit_{name.encode(errors='surrogatepass').hex()}_"


def unused(name: str, taken: Container[str]) -> str:
    """Add primes to a name until it is new."""
    while name in taken:
        name += "'"
    return name


def readable(text: object) -> str:
    """Put the column names back in place of their aliases."""
    return _ALIAS.sub(lambda m: bytes.fromhex(m[1]).decode(errors="surrogatepass"), str(text))
