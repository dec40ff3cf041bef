"""A sorting as a folder for phy."""

import os
import re
import shutil
import zlib
from pathlib import Path

import numpy as np

from ..._atomic import check_replaceable, draft_of, first_bytes, flush_to_disk, is_ours
from ..results.spikes import SortedSpikes, plane_positions

_PHY_GROUPS = {"good": "good", "multi-unit": "mua", "noise": "noise", "absent": "unsorted"}
_RAW_SUFFIXES = (".dat", ".bin", ".raw")  # phy knows a headerless file by these alone
_ARRAYS = (
    *("spike_times", "spike_templates", "spike_clusters", "amplitudes", "templates"),
    *(
        "similar_templates",
        "channel_map",
        "channel_positions",
        "whitening_mat",
        "whitening_mat_inv",
    ),
)
# params.py makes a folder an export, so it is the first to go and the last to come.
_FILES = (*(f"{name}.npy" for name in _ARRAYS), "cluster_group.tsv", "params.py")
_CHECKSUMS = "fdem_checksums.txt"  # Kilosort's files have the same names as ours
_RELEASED_PARAMS = (
    rb"dat_path = \[.*\]\nn_channels_dat = \d+\ndtype = '.*'\noffset = 0\n"
    rb"sample_rate = [\d.]+\nhp_filtered = False\n"
)


def check_phy(folder: Path, overwrite: bool) -> None:
    if os.path.lexists(folder) and not (overwrite and folder.is_dir()):
        raise FileExistsError(f"{folder} exists; choose another place, or overwrite an export")
    if (folder / "cluster_info.tsv").exists() or (folder / "phy.log").exists():
        raise FileExistsError(f"{folder} has been opened in phy, and may be curated; move it away")
    if os.path.lexists(folder / _CHECKSUMS):
        check_replaceable(folder / _CHECKSUMS, overwrite, _holds_checksums)
        listed = (folder / _CHECKSUMS).read_text().splitlines()
        for name in _FILES:
            check_replaceable(folder / name, overwrite, lambda path: _checksum(path) in listed)
    else:
        is_export = is_ours(folder / "params.py", _is_released_export)
        for name in _FILES:
            check_replaceable(folder / name, overwrite, lambda path: is_export)


def export_phy(sorting: SortedSpikes, folder: Path, overwrite: bool) -> None:
    """Replaces the files of an earlier export, and leaves all else in the folder as it is."""
    check_phy(folder, overwrite)
    if not (sorting.labels >= 0).any():
        raise ValueError("the sorting has no spikes in units, and phy cannot open that")
    is_new = not folder.exists()
    draft = draft_of(folder if is_new else folder / "export")
    draft.mkdir(parents=True)
    try:
        _write_phy(sorting, draft)
        (draft / _CHECKSUMS).write_text("".join(f"{_checksum(draft / n)}\n" for n in _FILES))
        for file in draft.iterdir():
            flush_to_disk(file)
        if is_new:
            draft.rename(folder)
            return
        for name in reversed(_FILES):
            (folder / name).unlink(missing_ok=True)
        for name in (_CHECKSUMS, *_FILES):
            (draft / name).replace(folder / name)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _checksum(path: Path) -> str:
    crc = 0
    with open(path, "rb") as file:
        while block := file.read(1 << 20):
            crc = zlib.crc32(block, crc)
    return f"{crc:08x} {path.name}"


def _holds_checksums(path: Path) -> bool:
    return bool(re.fullmatch(rb"([0-9a-f]{8} [\w.]+\n)+", first_bytes(path, 1 << 16)))


def _is_released_export(params: Path) -> bool:
    """fdem 0.1 kept no checksums. Its exports are known by their settings and identity matrix."""
    if not re.fullmatch(_RELEASED_PARAMS, first_bytes(params, 1 << 20)):
        return False
    whitening, clusters, templates = (
        np.load(params.with_name(f"{name}.npy"), mmap_mode="r")
        for name in ("whitening_mat", "spike_clusters", "spike_templates")
    )
    return np.array_equal(whitening, np.eye(len(whitening))) and np.array_equal(clusters, templates)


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
    for name in _ARRAYS:
        np.save(folder / f"{name}.npy", arrays[name])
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
