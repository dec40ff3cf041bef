"""The charts of a sorting's report, as plain SVG with labelled axes.

Importing Matplotlib and drawing these few charts with it takes over a second, which is an eighth of
a short sort. Lengths are in points, from the chart's top left corner.
"""

import base64
import io
import math
from html import escape

import numpy as np
from numpy.typing import ArrayLike, NDArray
from PIL import Image

from .svg import path_of

WIDTH = 720
LEFT = 66  # of a chart's first plot. The labels of its y axis lie before that.
RIGHT = WIDTH - 14
BELOW = 36  # the room under a plot for the labels of its x axis
# The first is for data in general, and the fourth for what should stand out.
COLOURS = (
    *("#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd"),
    *("#8c564b", "#e377c2", "#7f7f7f", "#bcbd22", "#17becf"),
)
BLUE = COLOURS[0]
RED = COLOURS[3]

_FONT_SIZE = 10
_DIGIT_WIDTH = 6.4
_TICK_LENGTH = 3.5
_MIN_X_TICK_GAP = 36
_MIN_Y_TICK_GAP = 19
_MAX_TICK_GAPS = 9
_STEPS_PER_POINT = 10  # a path has whole numbers of these steps, which are quick to format

Limits = tuple[float, float]


def unit_colour(unit: int) -> str:
    """Return the colour of a unit's spikes. The colours repeat after ten units."""
    return COLOURS[unit % len(COLOURS)]


def limits_of(values: ArrayLike, margin: float = 0.05) -> Limits:
    """Return the range of the finite values, widened at each end by this fraction of itself."""
    finite = np.asarray(values, float)[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0, 0)
    extra = margin * (high - low) if high > low else 0.5
    return float(low - extra), float(high + extra)


def round_ticks(limits: Limits, max_gaps: int, *, is_whole: bool = False) -> dict[float, str]:
    """Return evenly spaced round numbers within the limits, each with its label.

    At most `max_gaps` of their steps fit in the range. With `is_whole`, they are whole numbers.
    """
    low, high = limits
    min_step = max((high - low) / max_gaps, 1 if is_whole else 0)
    power = 10.0 ** math.floor(math.log10(min_step))
    factors = (1, 2, 5, 10) if is_whole else (1, 2, 2.5, 5, 10)
    step = next(factor * power for factor in factors if factor * power >= 0.999 * min_step)
    multiples = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
    n_decimals = len(f"{step:.10f}".rstrip("0").partition(".")[2])
    is_plain = 1e-3 <= step < 1e5
    number_format = f".{n_decimals}f" if is_plain else ".4g"
    return {k * step: format(k * step, number_format) for k in multiples}


class Chart:
    """A picture of the page's width, which holds one or more plots."""

    def __init__(self, height: float) -> None:
        """Start an empty chart."""
        self.height = height
        self._elements: list[str] = []

    def add(self, element: str) -> None:
        """Add an SVG element on top of the earlier ones."""
        self._elements.append(element)

    def stroke(self, path: str, colour: str, width: float, attributes: str = "") -> None:
        """Draw along an SVG path, which is in points."""
        self.add(f'<path d="{path}" stroke="{colour}" stroke-width="{width}" {attributes}/>')

    def text(
        self,
        x: float,
        y: float,
        text: str,
        anchor: str = "middle",
        *,
        colour: str = "#000",
        size: float = _FONT_SIZE,
        is_upright: bool = False,
    ) -> None:
        """Write text with its "start", "middle" or "end" at a place on its baseline."""
        rotation = " rotate(-90)" if is_upright else ""
        self.add(
            f'<text transform="translate({x:.1f} {y:.1f}){rotation}" text-anchor="{anchor}" '
            f'fill="{colour}" font-size="{size}">{escape(text)}</text>'
        )

    def svg(self) -> str:
        """Return the chart as an SVG document."""
        return (
            f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {self.height}" '
            'font-family="DejaVu Sans, Verdana, sans-serif" fill="none" stroke-linejoin="round">'
            f'<rect width="100%" height="100%" fill="#fff"/>{"".join(self._elements)}</svg>'
        )


class Plot:
    """A rectangle of a chart, in which data are drawn. Points that are not finite are left out."""

    def __init__(
        self, chart: Chart, rows: Limits, x: Limits, y: Limits, columns: Limits = (LEFT, RIGHT)
    ) -> None:
        """Place a plot by its top and bottom `rows` and its `columns`, with these axis limits."""
        self._chart = chart
        self._top, self._bottom = rows
        self._left, self._right = columns
        self.x_limits = x
        self.y_limits = y

    def line(self, x: ArrayLike, y: ArrayLike, colour: str, width: float) -> None:
        """Join the points (n,) by a line."""
        points, is_finite = self._points(x, y)
        runs = np.split(points, np.flatnonzero(np.diff(is_finite.nonzero()[0]) > 1) + 1)
        path = "".join("M" + path_of("%d %d ", run) for run in runs if len(run))
        self._stroke(path, colour, width)

    def dots(
        self, x: ArrayLike, y: ArrayLike, colour: str, size: float, cap: str = "round"
    ) -> None:
        """Mark the points (n,) by dots of this width, which are "round" or "square"."""
        path = path_of("M%d %dh0", self._points(x, y)[0])
        self._stroke(path, colour, size, f'stroke-linecap="{cap}"')

    def crosses(self, x: ArrayLike, y: ArrayLike) -> None:
        """Mark the points (n,) by red crosses."""
        path = path_of("M%d %dm-30-30l60 60m0-60l-60 60", self._points(x, y)[0])
        self._stroke(path, RED, 1)

    def bars(self, heights: NDArray, colour: str) -> None:
        """Draw bars of these heights (n,), side by side across the whole plot."""
        edges = self._x(np.linspace(*self.x_limits, len(heights) + 1))
        outline = path_of("V%.1fH%.1f", np.column_stack([self._y(heights), edges[1:]]))
        path = f"M{self._left} {self._bottom}{outline}V{self._bottom}"
        self._chart.add(f'<path d="{path}" fill="{colour}"/>')

    def vertical_dashes(self, x: NDArray) -> None:
        """Draw a dashed blue line across the plot at each position (n,)."""
        path = path_of(f"M%.1f {self._top}V{self._bottom}", self._x(x)[:, None])
        self._chart.stroke(path, BLUE, 0.8, 'stroke-dasharray="3 1.3"')

    def picture(self, pixels: NDArray) -> None:
        """Fill the plot with RGB bytes (rows, columns, 3), whose first row is the lowest."""
        png = io.BytesIO()
        Image.fromarray(pixels[::-1]).save(png, "png")
        self._chart.add(
            f'<image {self._box()} preserveAspectRatio="none" style="image-rendering:pixelated" '
            f'href="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"/>'
        )

    def place(self, x: float, y: float) -> tuple[float, float]:
        """Return where a point of the data lies in the chart."""
        return float(self._x(x)), float(self._y(y))

    def x_axis(self, title: str | None, *, is_whole: bool = False) -> None:
        """Draw ticks below the plot. They have numbers only if the axis has a title."""
        max_gaps = _n_gaps(self._right - self._left, _MIN_X_TICK_GAP)
        for value, label in round_ticks(self.x_limits, max_gaps, is_whole=is_whole).items():
            x = float(self._x(value))
            self._chart.stroke(f"M{x:.1f} {self._bottom}v{_TICK_LENGTH}", "#000", 0.8)
            if title is not None:
                self._chart.text(x, self._bottom + 15, label)
        if title is not None:
            self._chart.text((self._left + self._right) / 2, self._bottom + 29, title)

    def y_axis(
        self,
        title: str,
        ticks: dict[float, str] | None = None,
        *,
        is_whole: bool = False,
        is_right: bool = False,
    ) -> None:
        """Draw the plot's frame, and label its y axis at round numbers or at these `ticks`."""
        self._chart.add(f'<rect {self._box()} stroke="#000" stroke-width="0.8"/>')
        if ticks is None:
            max_gaps = _n_gaps(self._bottom - self._top, _MIN_Y_TICK_GAP)
            ticks = round_ticks(self.y_limits, max_gaps, is_whole=is_whole)
        edge, outwards, anchor = (self._right, 1, "start") if is_right else (self._left, -1, "end")
        for value, label in ticks.items():
            y = float(self._y(value))
            self._chart.stroke(f"M{edge} {y:.1f}h{outwards * _TICK_LENGTH}", "#000", 0.8)
            self._chart.text(edge + outwards * 2 * _TICK_LENGTH, y + 3.5, label, anchor)
        labels_width = _DIGIT_WIDTH * max(map(len, ticks.values()), default=0)
        title_middle = edge + outwards * (2 * _TICK_LENGTH + labels_width + 0.9 * _FONT_SIZE)
        baseline = max(title_middle + 3, _FONT_SIZE - 2)
        self._chart.text(baseline, (self._top + self._bottom) / 2, title, is_upright=True)

    def _x(self, x: ArrayLike) -> NDArray:
        """Return values on the x axis as points from the chart's left."""
        return _rescaled(x, self.x_limits, (self._left, self._right))

    def _y(self, y: ArrayLike) -> NDArray:
        """Return values on the y axis as points from the chart's top."""
        return _rescaled(y, self.y_limits, (self._bottom, self._top))

    def _points(self, x: ArrayLike, y: ArrayLike) -> tuple[NDArray, NDArray]:
        """Return the finite points (n, 2) in whole steps, and the mask of which those are."""
        points = np.column_stack([self._x(x), self._y(y)])
        is_finite = np.isfinite(points).all(axis=1)
        return np.rint(_STEPS_PER_POINT * points[is_finite]).astype(np.int64), is_finite

    def _stroke(self, path: str, colour: str, width: float, attributes: str = "") -> None:
        """Draw along an SVG path that is in steps, with a `width` in points."""
        scale = f'transform="scale({1 / _STEPS_PER_POINT})"'
        self._chart.stroke(path, colour, _STEPS_PER_POINT * width, f"{scale} {attributes}")

    def _box(self) -> str:
        """Return the attributes that make an SVG element cover the plot."""
        size = f'width="{self._right - self._left}" height="{self._bottom - self._top}"'
        return f'x="{self._left}" y="{self._top}" {size}'


def _n_gaps(length: float, min_gap: float) -> int:
    """Return how many gaps between ticks an axis of this length has room for."""
    return min(max(int(length / min_gap), 2), _MAX_TICK_GAPS)


def _rescaled(values: ArrayLike, source: Limits, target: Limits) -> NDArray:
    """Map values linearly, so that the ends of `source` go to those of `target`."""
    fractions = (np.asarray(values, float) - source[0]) / (source[1] - source[0])
    return target[0] + fractions * (target[1] - target[0])
