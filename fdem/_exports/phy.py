"""A sorting as a folder for phy."""

import shutil
from pathlib import Path

import numpy as np

from .._drafts import draft_of, flush_to_disk
from .._spikes.results import SortedSpikes, plane_positions

_PHY_GROUPS = {"good": "good", "multi-unit": "mua", "noise": "noise"}
_RAW_SUFFIXES = (".dat", ".bin", ".raw")  # phy knows a headerless file by these alone


def export_phy(sorting: SortedSpikes, folder: Path, overwrite: bool) -> None:
    """Never replaces a folder that holds anything else than an export, such as curation."""
    if folder.exists() and not (overwrite and (folder / "params.py").exists()):
        raise FileExistsError(f"{folder} exists; choose another place, or overwrite an export")
    if (folder / "cluster_info.tsv").exists() or (folder / "phy.log").exists():
        raise FileExistsError(f"{folder} has been opened in phy, and may be curated; move it away")
    if not (sorting.labels >= 0).any():
        raise ValueError("the sorting has no spikes in units, and phy cannot open that")
    draft = draft_of(folder)
    draft.mkdir(parents=True)
    try:
        _write_phy(sorting, draft)
        for file in draft.iterdir():
            flush_to_disk(file)
        shutil.rmtree(folder, ignore_errors=True)
        draft.replace(folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _write_phy(sorting: SortedSpikes, folder: Path) -> None:
    kept, (n_units, _, n_channels) = sorting.labels >= 0, sorting.templates.shape
    labels, positions = sorting.labels[kept], plane_positions(sorting)
    if (
        positions is None
        or len(np.unique(positions[np.isfinite(positions[:, 1])], axis=0)) < n_channels
    ):
        positions = np.column_stack([np.zeros(n_channels), 20.0 * np.arange(n_channels)])
    # phy takes the middle of a template for the spike's time.
    templates = sorting.templates[:, : sorting.templates.shape[1] // 3 * 2]
    # phylib squeezes what it reads, and so takes a lone template's times for its templates.
    templates = np.repeat(templates, 2, axis=0) if n_units == 1 else templates
    flat = templates.reshape(len(templates), -1)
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
    raw = sorting.parameters["raw_files"]
    if not (raw and all(path.endswith(_RAW_SUFFIXES) for path in raw["paths"])):
        raw = {"paths": [], "dtype": "int16"}
    settings = {
        "dat_path": raw["paths"],
        "n_channels_dat": n_channels,
        "dtype": raw["dtype"],
        "offset": 0,
        "sample_rate": sorting.sampling_rate,
        "hp_filtered": False,
    }
    (folder / "params.py").write_text("".join(f"{k} = {v!a}\n" for k, v in settings.items()))
