"""--scheduler"""

import contextlib
from typing import Any

from .._extras import require


def client_of(address: str | None) -> Any:
    """A context that gives a Dask client, or None without an address."""
    if address is None:
        return contextlib.nullcontext()
    return require("distributed", "dask").Client(address, timeout=10, set_as_default=False)
