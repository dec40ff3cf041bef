"""Finding a sorting's recording again."""

import warnings

from ..._io.opening import as_recording, open_recording
from ..._io.recording import Recording
from ..._types import Source
from ..results.spikes import SortedSpikes


def recording_of(sorting: SortedSpikes, given: Source | None) -> Recording | None:
    """The one that is given; else its files, if they are as they were; else the one it holds."""
    if given is not None:
        recording = as_recording(given, None, usual_rate=sorting.sampling_rate)
        if not _fits(sorting, recording):
            raise ValueError(
                f"the source has shape {recording.shape} in {len(recording.segment_starts)} "
                f"segments, and the sorting's had {sorting.n_samples, sorting._n_channels} in "
                f"{len(sorting.segment_starts)}; give the recording that was sorted"
            )
        return recording
    arguments = sorting._source.opened_with
    if arguments is None and sorting._source.recording is not None:
        return sorting._source.recording
    if arguments is None and (raw := sorting.parameters["raw_files"]) and "columns" not in raw:
        arguments = {"path": raw["paths"], "sampling_rate": sorting.sampling_rate}
        arguments |= {"n_channels": sorting._n_channels, "dtype": raw["dtype"]}
    try:
        with warnings.catch_warnings(action="ignore"):  # the user has had them
            found = open_recording(**arguments) if arguments else None
    except (OSError, ValueError, ImportError):
        return None
    return found if found and _fits(sorting, found) else None


def _fits(sorting: SortedSpikes, recording: Recording) -> bool:
    """Releases differ in where they see a file's clock jump."""
    arguments = sorting._source.opened_with
    return recording.shape == (sorting.n_samples, sorting._n_channels) and (
        (recording._origin.stream is not None and recording._origin.opened_with == arguments)
        or recording.segment_starts.tolist() == sorting.segment_starts.tolist()
    )
