"""Small inline SVG plots. Every text and attribute is escaped; the colours are in page.css."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from html import escape

from markupsafe import Markup

from flows.report.text import decimals_for, number

Point = tuple[float, float]
Box = tuple[float, float, float, float]  # left, top, right, bottom

LETTER_WIDTH, LINE_HEIGHT = 6.6, 12  # of a label, generously


def element(name: str, content: str = "", hover: str = "", **attributes: object) -> Markup:
    """`kind` is the CSS class, and `hover` shows under the pointer."""
    return Markup(_written(name, content, hover, attributes))


def _written(name: str, content: str, hover: str, attributes: Mapping[str, object]) -> str:
    """As plain text, since a page has thousands of elements and `Markup` is slow to make."""
    written = "".join(
        [f' {_attribute_name(key)}="{_attribute(value)}"' for key, value in attributes.items()]
    )
    title = f"<title>{escape(hover)}</title>" if hover else ""
    inside = content if isinstance(content, Markup) or not content else escape(content)
    return f"<{name}{written}>{title}{inside}</{name}>"


@cache
def _attribute_name(key: str) -> str:
    return "class" if key == "kind" else key.replace("_", "-")


def _attribute(value: object) -> str:
    return f"{value:.5g}" if isinstance(value, (float, int)) else escape(str(value))


class Canvas:
    """In pixels, from the top left."""

    def __init__(self, title: str, width: float, height: float) -> None:
        self.title, self.width, self.height = title, width, height
        self.room: Box = (0, 0, width, height)  # for labels
        self._parts: list[str] = []
        self._taken: list[Box] = []

    def __html__(self) -> Markup:
        box = f"0 0 {self.width:g} {self.height:g}"
        content = Markup("".join(self._parts))
        return element(
            "svg", content, kind="drawing", viewBox=box, role="img", aria_label=self.title
        )

    def add(self, name: str, content: str = "", hover: str = "", **attributes: object) -> None:
        self._parts.append(_written(name, content, hover, attributes))

    def line(self, points: Iterable[Point], kind: str) -> None:
        self.add("polyline", points=" ".join(f"{x:.1f},{y:.1f}" for x, y in points), kind=kind)

    def dot(self, at: Point, kind: str, hover: str, radius: float = 4) -> None:
        self.add("circle", hover=hover, cx=at[0], cy=at[1], r=radius, kind=kind)

    def text(self, at: Point, text: str, kind: str = "", hover: str = "") -> None:
        self.add("text", text, hover, x=at[0], y=at[1], kind=kind)

    def reserve(self, at: Point, radius: float = 4) -> None:
        """Keep labels off a mark."""
        self._taken.append((at[0] - radius, at[1] - radius, at[0] + radius, at[1] + radius))

    def label(self, at: Point, text: str, kind: str, sides: Sequence[Point]) -> None:
        """On the first of `sides`, such as (-1, 0) for the left, that is free; else not at all."""
        half_width, half_height = LETTER_WIDTH * len(text) / 2 + 1, LINE_HEIGHT / 2
        for dx, dy in sides:
            x, y = at[0] + dx * (half_width + 7), at[1] + dy * (half_height + 7)
            box = (x - half_width, y - half_height, x + half_width, y + half_height)
            if _holds(self.room, box) and not any(_overlap(box, each) for each in self._taken):
                self._taken.append(box)
                self.text((x, y), text, f"label middle {kind}")
                return


def _overlap(a: Box, b: Box) -> bool:
    return a[0] < b[2] and b[0] < a[2] and a[1] < b[3] and b[1] < a[3]


def _holds(a: Box, b: Box) -> bool:
    return a[0] <= b[0] and a[1] <= b[1] and b[2] <= a[2] and b[3] <= a[3]


@dataclass(frozen=True)
class Axis:
    title: str
    low: float
    high: float
    ticks: Sequence[tuple[float, str]]

    def share(self, value: float) -> float:
        return float((value - self.low) / (self.high - self.low))


def linear_axis(
    title: str,
    low: float,
    high: float,
    write: Callable[[float], str] | None = None,
    min_step: float = 0,
    n_steps: int = 6,
) -> Axis:
    """With round ticks, at most `n_steps` steps apart."""
    rough = max((high - low) / n_steps, min_step)
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough * 0.999)
    steps = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
    write = write or (lambda value: number(value, decimals_for(step, 1)))
    return Axis(title, low, high, [(n * step, write(n * step)) for n in steps])


def share_axis(title: str) -> Axis:
    return linear_axis(title, 0, 1, "{:.0%}".format)


def padded(values: Iterable[float], margin: float = 0.08, at_least: float = 0.01) -> Point:
    ordered = sorted(values)
    extra = max(margin * (ordered[-1] - ordered[0]), at_least)
    return ordered[0] - extra, ordered[-1] + extra


class Plot(Canvas):
    """A canvas with two axes and a grid."""

    def __init__(
        self, title: str, x: Axis, y: Axis, width: float = 360, height: float = 330
    ) -> None:
        super().__init__(title, width, height)
        self.x, self.y = x, y
        widest = max((len(text) for _, text in y.ticks), default=0)
        left = max(52, LETTER_WIDTH * widest + (26 if y.title else 8))
        self.room = left, top, right, bottom = (left, 10, width - 18, height - 42)
        for value, text in x.ticks:
            across = self.at(value, y.low)[0]
            self.line([(across, top), (across, bottom)], "grid")
            self.text((across, bottom + 12), text, "tick middle")
        for value, text in y.ticks:
            down = self.at(x.low, value)[1]
            self.line([(left, down), (right, down)], "grid")
            self.text((left - 6, down), text, "tick end")
        self.line([(left, top), (left, bottom), (right, bottom)], "axis")
        self.text(((left + right) / 2, height - 10), x.title, "middle")
        turned = f"translate(9 {(top + bottom) / 2:g}) rotate(-90)"
        self.add("text", y.title, transform=turned, kind="middle")

    def at(self, x: float, y: float) -> Point:
        left, top, right, bottom = self.room
        return left + self.x.share(x) * (right - left), bottom - self.y.share(y) * (bottom - top)

    def curve(self, points: Iterable[Point], kind: str) -> None:
        self.line((self.at(*point) for point in points), kind)
