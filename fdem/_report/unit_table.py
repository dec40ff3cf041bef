"""The table of units, which sorts and filters itself in the browser."""

from html import escape
from importlib.resources import files

import numpy as np

from .._sorter.core.indexing import members
from .._sorter.results.spikes import SortedSpikes
from .unit_panels import PANELS, most_similar, panels

# The field, its heading, the factor that it is shown by, and its decimals.
_FIGURES = [
    ("n_spikes", "spikes", 1, 0),
    ("rate_hz", "rate (Hz)", 1, 1),
    ("snr", "SNR", 1, 1),
    ("amplitude_uv", "peak (µV)", 1, 0),
    ("contamination", "contam. (%)", 100, 0),
    ("missed", "missed (%)", 100, 0),
    ("presence", "present (%)", 100, 0),
    ("channel", "channel", 1, 0),
    ("y_um", "depth (µm)", 1, 0),
]
_STYLE = """<style>
.wide { width: min(96vw, 88rem); margin-left: calc(50% - min(48vw, 44rem)); }
#units { font-size: .85rem; margin: auto; }
#units caption { text-align: left; color: #666; }
#units thead { position: sticky; top: 0; background: #fff; }
#units th, #units td { padding-right: .5rem; }
#units input { display: block; width: 3.2rem; font: inherit; appearance: textfield; }
#units button { all: unset; cursor: pointer; }
#units button:hover, #units button:focus-visible { text-decoration: underline; }
#units [aria-sort=ascending] button::after { content: " ▲"; }
#units [aria-sort=descending] button::after { content: " ▼"; }
#units tr { scroll-margin-top: 8rem; }
#units tr:target { background: #ffd; }
#units small { display: block; color: #666; }
</style>"""


def unit_table(sorting: SortedSpikes) -> str:
    units, trains = sorting.units, members(sorting.labels, len(sorting.units))
    figures = [figure for figure in _FIGURES if not np.isnan(units[figure[0]]).all()]
    options = "".join(f"<option>{verdict}</option>" for verdict in np.unique(units["verdict"]))
    heads = ["<th><button>unit</button></th>", "<th data-text><button>verdict</button></th>"]
    filters = ["", f'<select aria-label="verdict"><option value="">any</option>{options}</select>']
    for _, name, _, _ in figures:
        heads.append(f"<th><button>{name}</button></th>")
        filters.append(_limit("least", "min", name) + _limit("most", "max", name))
    heads += [f"<th>{name}</th>" for name in PANELS]
    filters += [""] * len(PANELS)

    rows = []
    for k, (unit, reason) in enumerate(zip(units, sorting._learned["reasons"], strict=True)):
        verdict = f"<b>{unit['verdict']}</b><small>{escape(reason)}</small>"
        cells = [_cell(k, str(k)), _cell(unit["verdict"], verdict)]
        for field, _, factor, decimals in figures:
            value = factor * unit[field]
            cells.append(_cell(f"{value:.6g}", "" if np.isnan(value) else f"{value:.{decimals}f}"))
        cells += [f"<td>{svg}</td>" for svg in panels(sorting, trains, k, most_similar(sorting, k))]
        rows.append(f'<tr id="unit-{k}">{"".join(cells)}</tr>')
    return "\n".join(
        [
            f'{_STYLE}<div class="wide"><table id="units"><caption></caption>',
            f"<thead><tr>{''.join(heads)}</tr><tr><td>{'</td><td>'.join(filters)}</td></tr></thead>",
            "<tbody>",
            *rows,
            "</tbody></table></div>",
            f"<script>{(files(__package__) / 'unit_table.js').read_text()}</script>",
        ]
    )


def _limit(name: str, hint: str, column: str) -> str:
    label = f'placeholder="{hint}" aria-label="{hint} {column}"'
    return f'<input type="number" step="any" name="{name}" {label}>'


def _cell(value: object, text: str) -> str:
    return f'<td data-value="{value}">{text}</td>'
