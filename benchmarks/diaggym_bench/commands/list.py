"""`diaggym list`."""

import inspect

from diaggym import EXTENDED_SCENARIOS, POPULATIONS, SCENARIOS, load_model
from diaggym.toolkit import scenario_path
from diaggym_agents.heuristics.rules import ALL_HEURISTICS
from diaggym_agents.settings import all_settings
from diaggym_agents.training.learner import missing_packages
from diaggym_bench.output.console import say, show_table
from diaggym_bench.tracks import TRACKS


def run() -> None:
    _print_scenarios()
    say()
    _print_populations()
    say()
    _print_tracks()
    say()
    _print_agents()


def _print_scenarios() -> None:
    rows = []
    for name in (*SCENARIOS, *EXTENDED_SCENARIOS):
        model = load_model(name)
        rows.append([name, str(model.max_tests), str(model.max_queue), _about(name)])
    show_table(["scenario", "max tests", "max queue", "about"], rows, text_columns=4)
    say("Each is a Gymnasium environment, with the id diaggym/<scenario>-v0.")
    say("--scenarios all means the first nine, and --scenarios extended the other six.")


def _print_populations() -> None:
    rows = [[name, _about(name)] for name in POPULATIONS]
    show_table(["population", "about"], rows, text_columns=2)
    say("A population is a scenario with ranges. diaggym sweep scores rules on its random models.")


def _about(name: str) -> str:
    return scenario_path(name).read_text("utf-8").splitlines()[0].removeprefix("# ")


def _print_tracks() -> None:
    rows = [[track.name, track.purpose, track.question] for track in TRACKS.values()]
    show_table(["track", "your question", "what is scored"], rows, text_columns=3)
    say("A track is a set of rules for diaggym benchmark. Use standard to compare methods.")


def _print_agents() -> None:
    rows = [
        [n, "heuristic", "any", inspect.getdoc(make) or ""] for n, make in ALL_HEURISTICS.items()
    ]
    settings = {track: all_settings(track) for track in TRACKS}
    for name in dict.fromkeys(name for learners in settings.values() for name in learners):
        tracks = [track for track, learners in settings.items() if name in learners]
        entry = settings[tracks[0]][name]
        needs = ' Needs pip install ".[agents]".' if missing_packages(name, tracks[0]) else ""
        kind = "reference" if entry.get("reference") else "learner"
        rows.append([name, kind, ", ".join(tracks), f"{entry['about']}.{needs}"])
    show_table(["agent", "kind", "tracks", "about"], rows, text_columns=4)
    say("A heuristic is a fixed rule that is given the model's parameters.")
    say("A learner sees only an environment or a log. These have aids: help designed for DiagGym.")
    say("On every track but assisted, plain_<name> is the same learner without aids.")
    say("--agents all means the heuristics and a track's learners, --agents plain its plain ones.")
