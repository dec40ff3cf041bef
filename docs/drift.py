"""The README's picture: the demo's spikes, coloured by unit. `make figures` runs it."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import fdem
from fdem._command.samples import drifting_probe

traces, rate, sites = drifting_probe()[:3]
sorting = fdem.sort_spikes(traces, rate, sites)
motion, peak = sorting.motion, sorting.templates.shape[1] // 3

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), width_ratios=[3, 1], layout="tight")
for k, unit in enumerate(sorting.units):
    own, colour = sorting.labels == k, f"C{k}"
    depths = sites[sorting.channels[own], 1]
    left.plot(sorting.times[own] / rate, depths, "|", color=colour, alpha=0.6)
    left.plot(motion.times_s, unit["y_um"] + motion.displacement_um.mean(axis=1), color=colour)
    waveform = sorting.templates[k, peak - 30 : peak + 60, unit["channel"]]
    right.plot(1000 * np.arange(-30, 60) / rate, waveform, color=colour)
left.set(xlabel="seconds", ylabel="depth (µm)", title="Spikes, and each unit's estimated path")
right.set(xlabel="ms", ylabel="counts", title="Mean waveforms")
figure.savefig(Path(__file__).with_suffix(".png"))
