"""The types of public arguments."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias, Union

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:  # the extras may be absent
    from mne.io import BaseRaw
    from spikeinterface.core import BaseRecording

    from ._io.recording import Recording

Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None
_Segment: TypeAlias = Union[ArrayLike, str, os.PathLike, "Recording", "BaseRecording"]
Source: TypeAlias = _Segment | Sequence[_Segment]
Signals: TypeAlias = Union[Source, "BaseRaw", Sequence["BaseRaw"]]
