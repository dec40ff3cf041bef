"""Building an HTML page that needs no other file.

Each function returns a piece of HTML, and escapes the text that it is given.
"""

import base64
import io
import json
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files
from typing import TYPE_CHECKING

from .. import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DOTS_PER_INCH = 130


def page(title: str, parts: Iterable[str], style_sheets: Sequence[str] = ()) -> str:
    """Return a whole page, with these pieces of HTML under its title.

    It is styled by page.css, and then by `style_sheets`, which name other files in this folder.
    """
    style = "".join(_read(name) for name in ("page.css", *style_sheets))
    body = "\n".join(parts)
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>\n{style}</style></head>\n"
        f"<body><h1>{escape(title)}</h1>\n{body}\n"
        f"<footer>fdem {__version__}</footer></body></html>\n"
    )


def heading(text: str) -> str:
    """Return the heading of a section."""
    return f"<h2>{escape(text)}</h2>"


def paragraph(text: str) -> str:
    """Return a paragraph of plain text."""
    return f"<p>{escape(text)}</p>"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a table with these column headings, whose cells are shown as `str` gives them."""
    lines = [_table_row(header, "th"), *(_table_row(cells, "td") for cells in rows)]
    return "\n".join(["<table>", *lines, "</table>"])


def image(figure: "Figure", description: str) -> str:
    """Return a Matplotlib figure as an embedded PNG, with `description` as its alternative text."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg  # a sorting's report needs none

    png = io.BytesIO()
    figure.set_dpi(_DOTS_PER_INCH)
    # `savefig` would draw a figure that has a layout engine twice.
    FigureCanvasAgg(figure).print_png(png, metadata={"Software": None})
    return _embedded(png.getvalue(), "png", description)


def svg_image(svg: str, description: str) -> str:
    """Return an SVG document as an embedded image, with `description` as its alternative text."""
    return _embedded(svg.encode(), "svg+xml", description)


def script(file_name: str) -> str:
    """Return a script element that holds a JavaScript file of this folder."""
    return f"<script>{_read(file_name)}</script>"


def json_element(element_id: str, content: object) -> str:
    """Return an invisible element that holds `content` as JSON, for a script to read by its id."""
    text = json.dumps(content, separators=(",", ":"))
    text = text.replace("<", "\\u003c")  # so that no string can close the element
    return f'<script type="application/json" id="{element_id}">{text}</script>'


def _embedded(content: bytes, subtype: str, description: str) -> str:
    """Return an img element that holds an image file's bytes, of the type image/`subtype`."""
    encoded = base64.b64encode(content).decode()
    return f'<img alt="{escape(description)}" src="data:image/{subtype};base64,{encoded}">'


def _table_row(cells: Sequence[object], tag: str) -> str:
    """Return a row of a table, with each cell in a `tag` element: "th" or "td"."""
    return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"


def _read(file_name: str) -> str:
    """Return the text of a file in this folder."""
    return (files(__package__) / file_name).read_text("utf-8")
