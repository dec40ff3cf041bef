"""Opening whatever was saved."""

import os
from typing import Any

import fdem

from . import _archive

_KINDS = ("Spikes", "Sorting", "SpectralMixture", "SlownessMixture")


def load(folder: str | os.PathLike) -> Any:
    """Open a result or model that its `save`, or the command, wrote.

    Parameters
    ----------
    folder : path

    Returns
    -------
    Spikes, Sorting, SpectralMixture or SlownessMixture

    Raises
    ------
    ValueError
        If the file is damaged, or in a newer format than this version reads.
    """
    saved = _archive.read(folder)
    try:
        if saved.kind not in _KINDS:
            raise KeyError(saved.kind)
        return getattr(fdem, saved.kind)._from_saved(saved)
    except (LookupError, TypeError) as error:
        raise _archive.damaged(folder, error) from None
