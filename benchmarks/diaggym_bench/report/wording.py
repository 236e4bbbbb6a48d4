"""What the terminal and the page both say about a track's runs."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

from diaggym_bench import held_out
from diaggym_bench.report.collection import Collection, RunsByAgent, first_run
from diaggym_bench.report.statistics import AgentSummary
from diaggym_bench.runs.record import Optimum
from diaggym_bench.runs.scoring import NO_SCORE
from diaggym_bench.tracks import SHIFTS, Track

_MAX_DECIMALS = 7
LOGGING_POLICY = "logging policy"
# By column of results.csv, the heading and the format of a population's further scores.
FURTHER_SCORES = {
    **{column: (column.removesuffix("_score"), ".3f") for column in SHIFTS},
    "below_never_testing": ("models below 0", ".0%"),
}


def score_format(scores: Iterable[float]) -> str:
    """A format with enough decimals for two digits of the smallest 1 − score."""
    gaps = [1 - score for score in scores if 1 - score > 10.0**-_MAX_DECIMALS / 2]
    decimals = 1 - math.floor(math.log10(min(gaps, default=1)))
    return f".{min(max(decimals, 3), _MAX_DECIMALS)}f"


def budget(collection: Collection) -> str:
    """A sentence on the steps that the runs were allowed."""
    budgets = sorted({run["budget"] for run in collection.finished()} - {0})
    if not budgets:
        return ""
    own = collection.track.steps
    changed = f", in place of the track's {own:,}" if own and budgets != [own] else ""
    what = "log" if collection.track.log else "run"
    return f"Each {what} has {' or '.join(f'{steps:,}' for steps in budgets)} steps{changed}."


def logging_scores(runs: Mapping[str, RunsByAgent]) -> list[str]:
    """A sentence on the logging policy in these scenarios, if it has a score in any."""
    scores = {name: first_run(by_agent).get("logging_score") for name, by_agent in runs.items()}
    listed = ", ".join(f"{s:.3f} on {name}" for name, s in scores.items() if s is not None)
    return [f"The {LOGGING_POLICY} scores {listed}."] if listed else []


def sees_belief(kind: str, track: Track) -> bool:
    """Whether it is shown p on a track that hides p from the learners."""
    return kind == "heuristic" and track.observation != "belief"


def footnotes(summaries: Sequence[AgentSummary], track: Track) -> list[str]:
    """What the labels of these agents mean."""
    heuristic = "A heuristic is a fixed rule that is given the model's parameters."
    if track.takes_populations:
        heuristic += " It is made anew for each model."
    if sees_belief("heuristic", track):
        heuristic += " Unlike the learners, it sees the belief p."
    explained = {
        "plain": "A plain learner has no help designed for DiagGym. with_aids(train) adds it.",
        "aided": "An aided learner has help designed for DiagGym: features, reward centring or a "
        "queue limit.",
        "heuristic": heuristic,
        "reference": "A reference is given the model's equations, so it is listed last, unranked.",
    }
    present = {summary.division for summary in summaries}
    notes = [text for division, text in explained.items() if division in present]
    if track.log and summaries:
        mixture = f"{track.log.heuristic} with {track.log.epsilon:.0%} random actions"
        notes.append(f"The {LOGGING_POLICY}, which made the learners' logs, is {mixture}.")
    return notes


def column_meanings(collection: Collection) -> Iterator[str]:
    """What the short headings of the terminal's tables stand for."""
    yield "score: 1 is optimal, and 0 is no better than never testing."
    if collection.track.single_trajectory:
        yield "online score: the score of all decisions made in training, exploration included."
        yield "last policy: the score of the policy at the end of training."
    yield "gain: reward per unit of time. queue: the mean number of customers present."
    yield "tests: the mean number of tests per customer."
    if len(collection.runs) > 1:
        yield "below never testing: the share of runs with a negative score."
    yield from held_out_notes(collection)


def held_out_notes(collection: Collection) -> Iterator[str]:
    """How the numbers of a population come about. Nothing on a track of single models."""
    if not (found := [run["held_out"] for run in collection.finished() if "held_out" in run]):
        return
    yield (
        f"The score is pooled over {held_out.MODELS} held-out models: their total gain over never "
        "testing, divided by that of their optimal policies. The other metrics are means over them."
    )
    for column, shift in SHIFTS.items():
        if any(column in each for each in found):
            models = f"{held_out.SHIFTED_MODELS} models of {shift.population}"
            yield f"{FURTHER_SCORES[column][0]}: the pooled score on {models}."
    yield "models below 0: the share of the held-out models where it is worse than never testing."
    blind = (
        run for run in collection.finished() if run.get("held_out", {}).get("context") is False
    )
    if names := ", ".join(dict.fromkeys(run["agent"] for run in blind)):
        yield f"Not shown the context (the models' parameters): {names}."


def reference_gains(optimum: Optimum, track: Track) -> str:
    """The gains that a score of 1 and of 0 correspond to."""
    if optimum["gain"] is not None:
        what = "mean optimal gain" if track.takes_populations else "optimal gain"
        top = f"{what} {optimum['gain']:.6g}, "
    elif optimum["upper_bound"] is not None:
        top = f"the gain's upper bound {optimum['upper_bound']:.6g}, "
    else:
        top = ""
    return f"{top}never testing {optimum['never_test_gain']:.6g}"


def why_no_score(optimum: Optimum) -> str:
    """Empty if there is a score."""
    if optimum["gain"] is None:
        return "The model is too large for an exact optimum, so there is no score."
    return NO_SCORE if optimum["score"] is None else ""


def warnings_of(collection: Collection) -> Iterator[str]:
    """A line for each agent and warning, with the runs that it is about."""
    affected: dict[tuple[str, str], dict[str, list[str]]] = {}
    for run in collection.finished():
        for message in run["warnings"]:
            seeds = affected.setdefault((run["agent"], message), {})
            seeds.setdefault(run["scenario"], []).append(str(run["seed"]))
    for (agent, message), seeds in affected.items():
        where = (f"{scenario} ({_list_seeds(found)})" for scenario, found in seeds.items())
        yield f"{agent} on {', '.join(where)}: {message}"


def _list_seeds(seeds: list[str]) -> str:
    return f"seeds {', '.join(seeds)}" if len(seeds) > 1 else f"seed {seeds[0]}"
