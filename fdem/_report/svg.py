"""Small plots as plain SVG. A report has thousands, for which Matplotlib would take minutes."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

WIDTH = 160  # of a plot, in pixels
_HEIGHT = 80  # of its drawing area
_CAPTION_HEIGHT = 16
_TOP_MARGIN = 2  # so that a line or dot at the top is not cut in half


class Panel:
    """A small plot over a caption, to which shapes are added.

    Coordinates run from 0 to 1, rightwards and upwards. A shape's `colour` is one of the classes
    in sorting.css: "first", "second", "background" or "neutral". By default it is the panel's.
    """

    def __init__(self) -> None:
        """Start an empty plot."""
        self._shapes: list[str] = []

    def lines(self, x: NDArray, y: NDArray, colour: str = "") -> None:
        """Add a line through each row of `x` and `y`, which have shape (lines, points)."""
        line = "M" + " ".join(["%d %.1f"] * x.shape[1])
        points = np.stack([np.rint(_x_pixels(x)), _y_pixels(y)], axis=2)
        self._add_path(path_of(line, points), "line", colour)

    def dots(self, x: NDArray, y: NDArray, colour: str = "") -> None:
        """Add a dot at each of the points (n,)."""
        points = np.column_stack([_x_pixels(x), _y_pixels(y)])
        self._add_path(path_of("M%d %dh0", _whole(points)), "dots", colour)

    def bars(self, heights: NDArray, colour: str = "") -> None:
        """Add bars of these heights (n,), side by side across the whole width."""
        step = f"h{WIDTH / len(heights):.4g}"
        outline = path_of(f"V%d{step}", _whole(_y_pixels(heights)[:, None]))
        self._add_path(f"M0 {_HEIGHT}{outline}V{_HEIGHT}", "bars", colour)

    def vertical_dashes(self, x: ArrayLike) -> None:
        """Add a dashed vertical line at each position."""
        pixels = np.unique(np.rint(_x_pixels(x)))
        self._add_path("".join(f"M{pixel:.0f} 0v{_HEIGHT}" for pixel in pixels), "dashes")

    def horizontal_dashes(self, y: float) -> None:
        """Add a dashed horizontal line at this height."""
        self._add_path(f"M0 {_y_pixels([y])[0]:.0f}h{WIDTH}", "dashes")

    def refractory_band(self, width: float) -> None:
        """Add a red vertical band of this width in the middle."""
        left, right = _x_pixels([0.5 - width / 2, 0.5 + width / 2])
        self._add_path(f"M{left:.1f} 0H{right:.1f}V{_HEIGHT}H{left:.1f}", "refractory")

    def svg(self, caption: str) -> str:
        """Return the plot as an svg element. `caption` is SVG markup, and is not escaped."""
        return (
            f'<svg width="{WIDTH}" height="{_HEIGHT + _CAPTION_HEIGHT}">{"".join(self._shapes)}'
            f'<path class="axis" d="M0 {_HEIGHT + 0.5}h{WIDTH}"/>'
            f'<text y="{_HEIGHT + _CAPTION_HEIGHT - 3}">{caption}</text></svg>'
        )

    def _add_path(self, path: str, *classes: str) -> None:
        """Add an SVG path with these CSS classes, unless it is empty."""
        if path:
            self._shapes.append(f'<path class="{" ".join(classes).strip()}" d="{path}"/>')


def empty_panel(reason: str) -> str:
    """Return an svg element of a plot's size, with a few words that say why there is no plot."""
    text = f'<text y="{_HEIGHT // 2}">{reason}</text>'
    return f'<svg width="{WIDTH}" height="{_HEIGHT + _CAPTION_HEIGHT}">{text}</svg>'


def unit_link(unit: int) -> str:
    """Return a link to a unit's row in the table, which works both in HTML and in a caption."""
    return f'<a href="#unit-{unit}">unit {unit}</a>'


def path_of(template: str, rows: NDArray) -> str:
    """Fill a %-template with the numbers of each row in turn, and return the joined text.

    One call formats them all, which is several times as fast as a call for each row.
    """
    return template * len(rows) % tuple(rows.ravel().tolist())


def _whole(pixels: NDArray) -> NDArray:
    """Round rows of pixels (n, k) to integers, and drop the rows that are not finite."""
    return np.rint(pixels[np.isfinite(pixels).all(axis=1)]).astype(np.int64)


def _x_pixels(x: ArrayLike) -> NDArray:
    """Return positions from 0 to 1 as pixels from the left."""
    return WIDTH * np.asarray(x)


def _y_pixels(y: ArrayLike) -> NDArray:
    """Return heights from 0 to 1 as pixels from the top."""
    return _HEIGHT - (_HEIGHT - _TOP_MARGIN) * np.asarray(y)
