"""The report of `fdem sort`: the units to curate, and then the state of the recording."""

from collections.abc import Iterator
from html import escape

import numpy as np

from .._checks import listing
from .._io.recording import Recording
from .._sorter.core.indexing import indices_by_label
from .._sorter.curate.suggestions import most_similar, suggested_merges
from .._sorter.results.spikes import SortedSpikes
from .._threads import Threads
from .curating import curation_bar, merge_suggestions
from .drift import drift_map, drift_summary
from .neighbours import compare_units, without_clear_valleys
from .noise import background_chart, noise_map
from .page import page, paragraph, svg_image, table
from .traces import traces_and_probe
from .unit_panels import UnitPanels
from .unit_table import reading_guide, unit_table
from .unit_view import unit_view

_MAX_BLANKED_SPANS = 50  # that are listed


def sorting_report(
    title: str, sorting: SortedSpikes, recording: Recording | None, n_threads: int | None = None
) -> str:
    """Return a sorting's report as an HTML page.

    Traces and single spikes are drawn only if the `recording` that was sorted is given.
    """
    sections = {
        "Units": _units(sorting, recording, n_threads),
        "Drift": _drift(sorting),
        "Background": _background(sorting),
        "Noise": _noise(sorting),
        "Traces": _traces(sorting, recording),
        "Excluded channels": _excluded_channels(sorting),
        "Blanked spans": _blanked_spans(sorting),
        "Time taken": _time_taken(sorting),
        "Parameters": _parameters(sorting, recording),
    }
    links, body = [], []
    for name, parts in sections.items():
        content = list(parts)
        if content:
            anchor = "section-" + name.lower().replace(" ", "-")
            links.append(f'<a href="#{anchor}">{name}</a>')
            body += [f'<h2 id="{anchor}">{name}</h2>', *content]
    navigation = f"<nav>{' '.join(links)}</nav>"
    return page(title, [navigation, *_summary(sorting), *body], ["sorting.css"])


def _summary(sorting: SortedSpikes) -> Iterator[str]:
    """Yield paragraphs with the counts of units and spikes, the drift, and the sort's notes."""
    verdicts = sorting.units["verdict"]
    kinds = dict.fromkeys(["good", "multi-unit", "noise", *verdicts])
    verdict_counts = ", ".join(f"{np.sum(verdicts == kind)} {kind}" for kind in kinds)
    n_background = np.count_nonzero(sorting.labels < 0)
    sentences = [
        f"{len(verdicts)} {'unit' if len(verdicts) == 1 else 'units'} ({verdict_counts}) fired "
        f"{len(sorting) - n_background:,} spikes in "
        f"{sorting.n_samples / sorting.sampling_rate:.1f} s, on {sorting._n_channels} "
        f"{'channel' if sorting._n_channels == 1 else 'channels'}.",
        f"Background spikes, which belong to no unit: {n_background:,}.",
    ]
    if len(sorting):
        sentences.append(drift_summary(sorting))
    start_s = sorting._source.first_sample / sorting.sampling_rate
    if start_s:
        sentences.append(f"Times count from {start_s:g} s of the recording, where the sort began.")
    yield paragraph(" ".join(sentences))
    for note in sorting.notes:
        yield f'<p class="{note.level}">{escape(note)}</p>'


def _units(
    sorting: SortedSpikes, recording: Recording | None, n_threads: int | None
) -> Iterator[str]:
    """Yield the HTML of the suggested merges and the table of units; nothing if there are none."""
    if len(sorting.units) == 0:
        return
    similar = most_similar(sorting)
    with Threads(n_threads) as threads:
        by_unit = indices_by_label(sorting.labels, len(sorting.units), threads)
        trains = threads.map(sorting.times.take, by_unit)
        comparisons = compare_units(sorting, recording, by_unit, similar, threads)
    suggestions = suggested_merges(sorting, similar, trains)
    suggestions = without_clear_valleys(suggestions, sorting, comparisons.untested, similar)
    panels = UnitPanels(sorting, by_unit, trains, comparisons)
    yield (
        "<p>To curate, tick your decisions and save them. Then run "
        "<code>fdem curate FOLDER --from curation.json --out NEW_FOLDER</code></p>"
    )
    yield reading_guide()
    yield merge_suggestions(suggestions, panels)
    yield unit_table(sorting.units, comparisons.tested, panels)
    yield from curation_bar(sorting)
    yield from unit_view(comparisons)


def _drift(sorting: SortedSpikes) -> Iterator[str]:
    """Yield the HTML of the drift map; nothing if there are no spikes."""
    if len(sorting) == 0:
        return
    if sorting.motion is None:
        yield paragraph("Each dot is a spike. Bands that slope or jump are a sign of drift.")
    else:
        yield paragraph(
            "The dots are a sample of the spikes, so a gap in all the bands is not silence. Larger "
            "spikes are darker. The red lines should follow the bands. Where they do not, a cell "
            "may be split into several units."
        )
    yield svg_image(drift_map(sorting), "The drift map: spikes by time and depth")


def _background(sorting: SortedSpikes) -> Iterator[str]:
    """Yield the HTML of the background's rate by channel; nothing if it has no spikes."""
    if not np.any(sorting.labels < 0):
        return
    yield paragraph(
        "These spikes were detected, but belong to no unit, and have the label -1. They come from "
        "cells that are too faint or too alike to isolate, from noise, and from rejected units."
    )
    yield svg_image(background_chart(sorting), "The rate of background spikes on each channel")


def _noise(sorting: SortedSpikes) -> Iterator[str]:
    """Yield the HTML of the noise map; nothing if the sort did not save one, or has no spikes."""
    levels = sorting._report_data.noise_map
    if levels is None or len(sorting) == 0:
        return
    yield paragraph(
        "Faint spikes are missed where the noise rises, and all spikes where gaps or artefacts "
        "were blanked. Excluded channels are grey."
    )
    yield svg_image(
        noise_map(sorting, levels), "The noise of each channel, and the blanking, over time"
    )


def _traces(sorting: SortedSpikes, recording: Recording | None) -> Iterator[str]:
    """Yield the HTML of some traces and the probe; nothing if there are no spikes."""
    if len(sorting) == 0:
        return
    if recording is None:
        yield paragraph("The recording was not found, so traces and single spikes are left out.")
        return
    yield paragraph(
        "Filtered traces around the busiest channel. Units' spikes are coloured and numbered, and "
        "background spikes are black. The slowness below them dips where the trace is smooth, as "
        "it is during a spike."
    )
    yield svg_image(
        traces_and_probe(sorting, recording), "A stretch of trace, its slowness, and the probe"
    )


def _excluded_channels(sorting: SortedSpikes) -> Iterator[str]:
    """Yield an HTML table of the channels that were not sorted, by reason, if there are any."""
    by_reason: dict[str, list[int]] = {}
    for channel, reason in sorting.excluded_channels.items():
        by_reason.setdefault(reason, []).append(channel)
    if by_reason:
        rows = [(", ".join(map(str, channels)), reason) for reason, channels in by_reason.items()]
        yield table(["channels", "reason"], rows)


def _blanked_spans(sorting: SortedSpikes) -> Iterator[str]:
    """Yield an HTML table of the first spans of time that were blanked, if there are any."""
    if len(sorting.blanked) == 0:
        return
    if len(sorting.blanked) > _MAX_BLANKED_SPANS:
        yield paragraph(f"These are the first {_MAX_BLANKED_SPANS} of {len(sorting.blanked)}.")
    spans = sorting.blanked[:_MAX_BLANKED_SPANS] / sorting.sampling_rate
    yield table(["from (s)", "to (s)"], [(f"{start:.4f}", f"{stop:.4f}") for start, stop in spans])


def _time_taken(sorting: SortedSpikes) -> Iterator[str]:
    """Yield an HTML table of each stage's time. A sorting that was loaded has none."""
    stage_seconds = vars(sorting).get("_seconds")
    if stage_seconds:
        rows = [*stage_seconds.items(), ("total", sum(stage_seconds.values()))]
        yield table(["stage", "seconds"], [(stage, f"{seconds:.2f}") for stage, seconds in rows])


def _parameters(sorting: SortedSpikes, recording: Recording | None) -> Iterator[str]:
    """Yield an HTML table of what was sorted, and of the options that were set."""
    values = {}
    if recording is not None:
        values["recording"] = repr(recording).strip("<>")
    values |= sorting.parameters
    values["channel_positions"] = "learned" if values["channel_positions"] is None else "given"
    if sorting._source.opened_with:
        values["files"] = listing(sorting._source.opened_with["path"])
    rows = [(name, value) for name, value in values.items() if value not in (None, [])]
    yield table(["name", "value"], rows)
