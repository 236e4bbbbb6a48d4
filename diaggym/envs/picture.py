"""Draw a frame: the latest step on top, then the queue, then a panel for each server."""

from functools import cache
from pathlib import Path

import matplotlib
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from diaggym.envs import captions
from diaggym.envs.captions import Caption, Result, Step, amount
from diaggym.model.parameters import Model
from diaggym.pathway import layout

# Video encoders want sides that are multiples of 16.
_WIDTH = 560
_HEAD_HEIGHT = 176
_PANEL_HEIGHT = 80
_FOOT_HEIGHT = 16
_LEFT = 20
_RIGHT = _WIDTH - _LEFT
_BELIEF_LEFT = 284
_SMOOTHING = 2  # Pillow draws jagged shapes, so draw larger and then shrink
_MOST_PEOPLE = 16
_MOST_TESTS = 12

_INK = "#1f2933"
_GREY = "#616e7c"
_LIGHT = "#9aa5b1"
_PALE = "#dde2e7"
_BAND = "#f1f3f5"
_GREEN = "#00785a"
_COLOURS = {"positive": "#c25100", "negative": "#0072b2", "right": _GREEN, "wrong": "#b3123c"}
_TINTS = {"positive": "#f3c9a8", "negative": "#aed3ea"}
_SIGNS = {"positive": "+", "negative": "−"}

_Box = tuple[float, float, float, float]  # left, top, right, bottom


class _Canvas:
    """Draws in the pixels of the finished picture."""

    def __init__(self, height: int) -> None:
        self._image = Image.new("RGB", (_SMOOTHING * _WIDTH, _SMOOTHING * height), "white")
        self._draw = ImageDraw.Draw(self._image)

    def box(self, box: _Box, colour: str, radius: float = 0) -> None:
        self._draw.rounded_rectangle(_enlarged(box), _SMOOTHING * radius, colour)

    def disc(self, x: float, y: float, radius: float, colour: str) -> None:
        self._draw.ellipse(_enlarged((x - radius, y - radius, x + radius, y + radius)), colour)

    def text(
        self,
        x: float,
        baseline: float,
        text: str,
        colour: str = _INK,
        *,
        size: int = 14,
        bold: bool = False,
        align: str = "l",
        room: float = _WIDTH,
    ) -> None:
        """`align` is "l", "m" or "r". Text that is wider than `room` shrinks, and then is cut."""
        while size > 11 and _font(size, bold).getlength(text) > _SMOOTHING * room:
            size -= 1
        font = _font(size, bold)
        while font.getlength(text) > _SMOOTHING * room:
            text = f"{text[: min(len(text) - 2, int(room))]}…"
        self._draw.text((_SMOOTHING * x, _SMOOTHING * baseline), text, colour, font, f"{align}s")

    def pixels(self) -> np.ndarray:
        return np.array(self._image.reduce(_SMOOTHING))


def draw_frame(
    model: Model, state: np.ndarray, step: Step | None, caption: Caption | None
) -> np.ndarray:
    """A uint8 picture (height, width, 3), whose size depends only on the number of servers."""
    queue = int(state[layout.QUEUE])
    customers = captions.customers_shown(model, state)
    canvas = _Canvas(_HEAD_HEIGHT + _PANEL_HEIGHT * len(customers) + _FOOT_HEIGHT)
    canvas.box((0, 0, _WIDTH, 104), _BAND)
    if step:
        _draw_step(canvas, step, caption)
    _draw_queue(canvas, model, queue, is_arrival=bool(caption and caption.is_arrival))
    result = caption.result if caption else None
    for server, customer in enumerate(customers):
        top = _HEAD_HEIGHT + _PANEL_HEIGHT * server
        label = _label(model, server, has_departed=bool(queue and caption and caption.declared))
        own_result = result if result and result.server == server else None
        canvas.box((_LEFT, top, _RIGHT, top + 0.5), _PALE)
        _draw_scale(canvas, model, top)
        if server < queue:
            _draw_tests(canvas, model, top, label, customer, own_result)
            _draw_belief(canvas, model, top, customer, own_result)
        else:
            canvas.text(_LEFT, top + 28, f"{label}idle", _GREY)
    return canvas.pixels()


def _label(model: Model, server: int, has_departed: bool) -> str:
    """Whom a panel shows. After a declaration that is no longer the customer who was declared."""
    if model.servers == 1:
        return "next customer: " if has_departed else ""
    if model.servers > captions.MOST_SERVERS_SHOWN:
        return f"server {server + 1} of {model.servers}: "
    return f"server {server + 1}: "


def _draw_step(canvas: _Canvas, step: Step, caption: Caption | None) -> None:
    note = caption.note if caption else ""
    canvas.text(_LEFT, 26, f"step {step.number:,}{note}", _GREY)
    _draw_amount(canvas, 86, "total", step.total)
    room = 350
    if caption is None:
        canvas.text(_LEFT, 56, "start", size=20, bold=True)
        return
    _draw_amount(canvas, 56, "reward", step.reward)
    action_colour = _COLOURS.get(caption.declared or "", _INK)
    canvas.text(_LEFT, 56, caption.action, action_colour, size=20, bold=True, room=room)
    colour = _COLOURS.get(caption.result.kind if caption.result else caption.outcome, _GREY)
    if caption.is_arrival:
        colour = _GREEN
    canvas.text(_LEFT, 86, f"→ {caption.outcome}", colour, size=18, room=room)


def _draw_amount(canvas: _Canvas, baseline: int, label: str, value: float) -> None:
    canvas.text(_RIGHT - 110, baseline, label, _GREY, align="r")
    text = amount(value).replace("-", "−")
    canvas.text(_RIGHT, baseline, text, size=18, bold=True, align="r", room=100)


def _draw_queue(canvas: _Canvas, model: Model, queue: int, is_arrival: bool) -> None:
    """Those in service are dark, those who wait are light, and one who just came is green."""
    drawn = min(queue, _MOST_PEOPLE)
    for place in range(drawn):
        colour = _INK if place < model.servers else _LIGHT
        if is_arrival and place == drawn - 1:
            colour = _GREEN
        x = _LEFT + 9 + 22 * place
        canvas.disc(x, 130, 6, colour)
        canvas.box((x - 9, 138, x + 9, 157), colour, 6)
    if queue > drawn:
        canvas.text(_LEFT + 22 * drawn, 152, "…", _GREY)
    count = f"{queue:,} {'customer' if queue == 1 else 'customers'}"
    canvas.text(_RIGHT, 139, count, size=16, align="r", room=145)
    canvas.text(_RIGHT, 157, f"at most {model.max_queue:,}", _GREY, size=12, align="r")


def _draw_tests(
    canvas: _Canvas, model: Model, top: int, label: str, customer: np.void, result: Result | None
) -> None:
    """A square for each test, filled as far as it is done. The latest result shows its sign."""
    text = label + captions.describe_tests(model, customer)
    canvas.text(_LEFT, top + 28, text, room=_BELIEF_LEFT - _LEFT - 16)
    completed = captions.completed_tests(model, customer)
    tests = range(model.max_tests or len(completed) + 1)
    if model.test_order == "fixed":  # the row moves along with the tests
        tests = tests[: max(len(completed) + 1, _MOST_TESTS)][-_MOST_TESTS:]
    pitch = 20 * _MOST_TESTS / max(len(tests), _MOST_TESTS)
    side = 0.85 * pitch
    for place, test in enumerate(tests):
        left = _LEFT + pitch * place
        square = (left, top + 39, left + side, top + 56)
        canvas.box(square, _INK if test in completed else _PALE, 2)
        if result and test == result.test and result.kind in _SIGNS:
            canvas.box(square, _COLOURS[result.kind], 2)
            if len(tests) <= _MOST_TESTS:  # a narrower square has no room for it
                canvas.text(left + side / 2, top + 52, _SIGNS[result.kind], "white", align="m")
        elif customer["stage"] and test == captions.next_test(model, customer):
            right = left + side * customer["stage"] / model.test_stages
            canvas.box((left, top + 39, right, top + 56), _GREY)


def _draw_scale(canvas: _Canvas, model: Model, top: int) -> None:
    """Beliefs from 0 to 1, coloured by the better declaration."""
    threshold = _position(model.threshold_belief)
    canvas.box((_BELIEF_LEFT, top + 43, threshold, top + 52), _TINTS["negative"])
    canvas.box((threshold, top + 43, _RIGHT, top + 52), _TINTS["positive"])
    canvas.text(_BELIEF_LEFT, top + 71, "negative", _COLOURS["negative"], size=12)
    canvas.text(_RIGHT, top + 71, "positive", _COLOURS["positive"], size=12, align="r")


def _draw_belief(
    canvas: _Canvas, model: Model, top: int, customer: np.void, result: Result | None
) -> None:
    """A marker on the scale, with a trail from where it stood before the latest result."""
    canvas.text(_BELIEF_LEFT, top + 28, captions.describe_belief(model, customer))
    x = _position(customer["belief"])
    y = top + 47.5
    if result:
        earlier = _position(result.earlier_belief)
        canvas.box((min(x, earlier), y - 1, max(x, earlier), y + 1), _INK)
        canvas.disc(earlier, y, 3, _INK)
    canvas.disc(x, y, 9, _INK)
    canvas.disc(x, y, 6, "white")


def _position(belief: float) -> float:
    return _BELIEF_LEFT + (_RIGHT - _BELIEF_LEFT) * belief


def _enlarged(box: _Box) -> list[int]:
    return [round(_SMOOTHING * side) for side in box]


@cache
def _font(size: int, bold: bool) -> ImageFont.FreeTypeFont:
    """Matplotlib's own font. Pillow's has no arrows, and few letters beyond ASCII."""
    name = "DejaVuSans-Bold.ttf" if bold else "DejaVuSans.ttf"
    path = Path(matplotlib.get_data_path(), "fonts", "ttf", name)
    return ImageFont.truetype(path, _SMOOTHING * size)
