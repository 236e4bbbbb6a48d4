"""`diaggym play`."""

import os
import sys
import webbrowser
from pathlib import Path

import diaggym
from diaggym.toolkit import InputError, scenario_name, write_atomically
from diaggym_bench.option_values import read_assignments
from diaggym_bench.output.console import note, say
from diaggym_bench.play.page import GameOptions, render_page


def run(scenario: str, changes: list[str], options: GameOptions, out: Path, opening: bool) -> None:
    if out.is_dir() or not out.suffix:
        out /= "play.html"
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{out}: a page must end in .html")
    model = diaggym.load_model(scenario, **read_assignments(changes))
    name = scenario_name(scenario) or Path(scenario).stem
    write_atomically(out, render_page(model, name, options))
    say(f"Wrote {out} ({max(out.stat().st_size / 1e6, 0.1):.1f} MB)")
    if opening and not (_can_show_pages() and webbrowser.open(out.resolve().as_uri())):
        note("No browser was found here: copy the page to any device and open it there.")


def _can_show_pages() -> bool:
    """Without a display `webbrowser` would start a text browser, which cannot run the page."""
    return sys.platform != "linux" or any(
        os.environ.get(name) for name in ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")
    )
