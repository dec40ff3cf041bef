"""Sortings for other programs: phy's folder, and an NWB units table."""

import datetime
import os
import shutil
import uuid
from pathlib import Path

import numpy as np

from .. import __version__
from .._archive import drafting
from .._extras import require
from .._spikes.events import members
from .._spikes.results import Sorting

_PHY_GROUPS = {"good": "good", "multi-unit": "mua", "noise": "noise"}


def export_phy(sorting: Sorting, folder: Path, overwrite: bool) -> None:
    """Never replaces a folder that holds anything else than an export, such as curation."""
    if folder.exists() and not (overwrite and (folder / "params.py").exists()):
        raise FileExistsError(f"{folder} exists; choose another place, or overwrite an export")
    if (folder / "cluster_info.tsv").exists() or (folder / "phy.log").exists():
        raise FileExistsError(f"{folder} has been opened in phy, and may be curated; move it away")
    if not (sorting.labels >= 0).any():
        raise ValueError("the sorting has no spikes in units, and phy cannot open that")
    draft = folder.with_name(f".{os.getpid()}.partial.{folder.name}")
    draft.mkdir(parents=True)
    try:
        _write_phy(sorting, draft)
        shutil.rmtree(folder, ignore_errors=True)
        draft.replace(folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _write_phy(sorting: Sorting, folder: Path) -> None:
    kept, (n_units, _, n_channels) = sorting.labels >= 0, sorting.templates.shape
    labels, positions = sorting.labels[kept], sorting.parameters["channel_positions"]
    positions = (
        np.full((n_channels, 2), np.nan) if positions is None else np.array(positions, float)
    )
    positions = (
        np.pad(positions, ((0, 0), (1, 0)))[:, :2] if positions.shape[1] == 1 else positions[:, :2]
    )
    if not np.isfinite(positions).all() or len(np.unique(positions, axis=0)) < n_channels:
        positions = np.column_stack([np.zeros(n_channels), 20.0 * np.arange(n_channels)])
    # phy takes the middle of a template for the spike's time.
    templates = sorting.templates[:, : sorting.templates.shape[1] // 3 * 2]
    flat = templates.reshape(n_units, -1)
    flat = flat / np.maximum(np.linalg.norm(flat, axis=1, keepdims=True), 1e-30)
    arrays = {
        "spike_times": sorting.times[kept].astype(np.uint64),
        "spike_templates": labels.astype(np.uint32),
        "spike_clusters": labels.astype(np.int32),
        "amplitudes": np.abs(sorting.amplitudes[kept]) / np.abs(templates).max(axis=(1, 2))[labels],
        "templates": templates,
        "similar_templates": flat @ flat.T,
        "channel_map": np.arange(n_channels, dtype=np.int32),
        "channel_positions": positions,
        "whitening_mat": np.eye(n_channels),
        "whitening_mat_inv": np.eye(n_channels),
    }
    for name, array in arrays.items():
        np.save(folder / f"{name}.npy", array)
    groups = (
        f"{k}\t{_PHY_GROUPS[verdict]}\n" for k, verdict in enumerate(sorting.units["verdict"])
    )
    (folder / "cluster_group.tsv").write_text("cluster_id\tgroup\n" + "".join(groups))
    raw = sorting.parameters["raw_files"] or {"paths": [], "dtype": "int16"}
    settings = {
        "dat_path": raw["paths"],
        "n_channels_dat": n_channels,
        "dtype": raw["dtype"],
        "offset": 0,
        "sample_rate": sorting.sampling_rate,
        "hp_filtered": False,
    }
    (folder / "params.py").write_text("".join(f"{k} = {v!a}\n" for k, v in settings.items()))


def export_nwb(sorting: Sorting, path: Path, overwrite: bool) -> None:
    pynwb, rate = require("pynwb", "nwb"), sorting.sampling_rate
    file = pynwb.NWBFile(
        session_description=f"Units sorted by fdem {__version__}. The start time is not known.",
        identifier=str(uuid.uuid4()),
        session_start_time=datetime.datetime.fromtimestamp(0, datetime.UTC),
    )
    file.units = pynwb.misc.Units(
        name="units", description="Units found by fdem", resolution=1 / rate
    )
    columns = {
        "channel": "where the unit is largest, counted from 0",
        "snr": "the template's peak, in sd of the noise",
        "refractory_violations": "the share of intervals under 1.5 ms",
        "verdict": "good, multi-unit or noise",
    }
    for name, description in columns.items() if len(sorting.units) else ():
        file.add_unit_column(name, description)
    for unit, spikes in zip(
        sorting.units, members(sorting.labels, len(sorting.units)), strict=True
    ):
        file.add_unit(
            spike_times=sorting.times[spikes] / rate, **{n: unit[n].item() for n in columns}
        )
    with drafting(path, overwrite) as draft, pynwb.NWBHDF5IO(draft, "w") as io:
        io.write(file)
