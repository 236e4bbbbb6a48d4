"""Show a state as a line of text or as a picture."""

from collections.abc import Sequence

import numpy as np

from diaggym.model.parameters import Model, most_tests
from diaggym.pathway.layout import name_of_test
from diaggym.pathway.observations import customers_in

_WIDTH = 480
_HEIGHT = 208
_MARGIN = 24
_INK = "#1f2933"
_PALE = "#cbd2d9"
_NEGATIVE = "#0072b2"
_POSITIVE = "#d55e00"


def render(mode: str | None, model: Model, state: np.ndarray) -> str | np.ndarray | None:
    if mode is None:
        return None
    queue = int(state[0])
    served = customers_in(model, state[None])[0, : max(queue, 1)]
    return (_text if mode == "ansi" else _picture)(model, queue, served)


def _captions(model: Model, queue: int, served: np.ndarray) -> tuple[str, str, str]:
    first = served[0]
    beliefs = [f"{belief:.3f}" for belief in served["belief"]]
    tests = f"tests {_few(served['tests_done'].tolist())}/{model.max_tests or 'unlimited'}"
    if first["stage"]:
        test = first["under_way"] if model.test_order == "free" else first["tests_done"]
        name = name_of_test(model, test)
        tests += f", {name if name.isprintable() else repr(name)}"
        tests += f" at stage {first['stage']}/{model.test_stages}"
    elif first["tests_mask"]:
        tests += f" (numbers {_few([test + 1 for test in _completed_tests(model, first)])})"
    lean = "positive" if first["belief"] >= model.threshold_belief else "negative"
    verdict = "followed up" if first["treated"] else f"leans {lean}"
    belief = f"beliefs {_few(beliefs)}" if len(served) > 1 else f"belief {beliefs[0]} ({verdict})"
    return f"customers {queue}/{model.max_queue}", tests, belief if queue else "idle"


def _few(items: Sequence[object]) -> str:
    listed = " ".join(map(str, items[:8]))
    return f"{listed} ..." if len(items) > 8 else listed


def _completed_tests(model: Model, customer: np.void) -> Sequence[int]:
    if model.test_order == "fixed":
        return range(customer["tests_done"])
    return [test for test in range(most_tests(model)) if customer["tests_mask"] >> test & 1]


def _text(model: Model, queue: int, served: np.ndarray) -> str:
    customers, tests, lean = _captions(model, queue, served)
    line = ("o" * queue if queue <= 20 else "o" * 19 + "+").rjust(20, ".")
    return f"{line} {customers} | {tests} | {lean}\n"


def _picture(model: Model, queue: int, served: np.ndarray) -> np.ndarray:
    from PIL import Image, ImageDraw, ImageFont

    image = Image.new("RGB", (_WIDTH, _HEIGHT), "white")
    draw = ImageDraw.Draw(image)
    font = ImageFont.load_default(size=15)
    for row, caption in enumerate(_captions(model, queue, served)):
        draw.text((_MARGIN, 12 + 62 * row), caption, fill=_INK, font=font)

    rows = (
        (draw.ellipse, range(queue), model.max_queue),
        (draw.rectangle, _completed_tests(model, served[0]), model.max_tests or 24),
    )
    for row, (shape, filled, slots) in enumerate(rows):
        for slot in range(min(slots, 24)):
            left = _MARGIN + 18 * slot
            top = 38 + 62 * row
            shape((left, top, left + 14, top + 14), fill=_INK if slot in filled else _PALE)

    span = _WIDTH - 2 * _MARGIN
    split = _MARGIN + span * model.threshold_belief
    draw.rectangle((_MARGIN, 168, split, 178), fill=_NEGATIVE)
    draw.rectangle((split, 168, _MARGIN + span, 178), fill=_POSITIVE)
    for marker in _MARGIN + span * served["belief"][:queue]:
        draw.ellipse((marker - 9, 164, marker + 9, 182), fill="white", outline=_INK, width=3)
    return np.array(image)
