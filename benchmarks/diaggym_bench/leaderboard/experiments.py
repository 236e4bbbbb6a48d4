"""The runs behind the published leaderboard, track by track."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import gymnasium as gym

from diaggym import EXTENDED_SCENARIOS, SCENARIOS
from diaggym.toolkit import PolicyLike
from diaggym_agents import Learner, learners_of
from diaggym_agents.heuristics.rules import heuristics_for
from diaggym_bench import Results, run_benchmark, tracks
from diaggym_bench.runs.agents import AgentSource
from diaggym_bench.runs.planning import example_of, load_task

ABLATION_SEEDS = 3
# The library's defaults take many times as long per step as the tuned settings.
STOCK_BUDGET = 50_000
_FOUR_SCENARIOS = ("FiveTests", "OneSided", "Symmetric", "Workup")


@dataclass(frozen=True)
class Experiment:
    """The runs of one track.

    A variant is named "learner, what changed", and lists the settings that it changes.
    """

    scenarios: tuple[str, ...]
    seeds: int
    ablation_scenarios: tuple[str, ...] = ()
    variants: dict[str, dict[str, object]] = field(default_factory=dict)


EXPERIMENTS = {
    "standard": Experiment(
        (*SCENARIOS, *EXTENDED_SCENARIOS),
        5,
        ("OneSided", "Symmetric", "Workup"),
        {
            "pqn, no features": {"encoding": "normalised"},
            "pqn, no reward centring": {"centred": False},
            "pqn, no queue limit": {"edge_visits": 0},
            "plain_pqn, with features": {"encoding": "features"},
            "plain_pqn, with reward centring": {"centred": True},
            "plain_pqn, with a queue limit": {"edge_visits": 2000},
            "differential_q, no cells": {"encoding": "grid64"},
            "differential_q, no reward centring": {"centred": False},
            "differential_q, no queue limit": {"edge_visits": 0},
        },
    ),
    "online": Experiment(
        _FOUR_SCENARIOS,
        5,
        ("OneSided", "Symmetric"),
        {
            "psrl, no reward centring": {"centred": False},
            "fading_dqn, untried actions left alone": {"untried_weight": 0},
        },
    ),
    "hidden": Experiment(
        _FOUR_SCENARIOS,
        5,
        ("Symmetric",),
        {"recurrent_pqn, new results not marked": {"encoding": "results"}},
    ),
    "unseen": Experiment(("Table1",), 5),
    "offline": Experiment(
        _FOUR_SCENARIOS,
        5,
        _FOUR_SCENARIOS,
        {
            "cql, no conservatism": {"conservatism": 0},
            "cql, no features": {"encoding": "normalised"},
            "cql, no reward centring": {"centred": False},
            "cql, no queue limit": {"edge_visits": 0},
            "pessimistic_vi, no penalty": {"penalty": 0},
        },
    ),
    "assisted": Experiment(
        SCENARIOS,
        5,
        ("FiveTests", "OneSided", "QuadraticCost"),
        {
            "differential_dqn, default reward": {"reward": "expected"},
            "differential_q, default reward": {"reward": "expected"},
            "differential_dqn, no exploring starts": {"random_starts": 0},
            "differential_q, exploring starts": {"random_starts": 0.3},
            "differential_q, no restarts": {"restart_every": -1},
            "differential_dqn, discount 0.99": {"discount": 0.99, "gain_step": 0},
            "differential_dqn, discount 0.9": {"discount": 0.9, "gain_step": 0},
        },
    ),
}


def stock_ppo(make_env: Callable[..., gym.Env], seed: int, steps: int) -> PolicyLike:
    from stable_baselines3 import PPO

    model = PPO("MlpPolicy", make_env(), seed=seed, device="cpu")
    return model.learn(steps - steps % model.n_steps)


def stock_dqn(make_env: Callable[..., gym.Env], seed: int, steps: int) -> PolicyLike:
    from stable_baselines3 import DQN

    return DQN("MlpPolicy", make_env(), seed=seed, device="cpu").learn(steps)


def run_ranking(track: str, folder: Path, jobs: int | None = None) -> Iterator[Results]:
    """Every learner, aided and plain, and the heuristics that apply to each scenario."""
    experiment = EXPERIMENTS[track]
    groups: dict[tuple[str, ...], list[str]] = {}  # the scenarios, by their heuristics
    for scenario in experiment.scenarios:
        model = example_of(load_task(scenario, tracks.find(track)))
        groups.setdefault(tuple(heuristics_for(model)), []).append(scenario)
    out = folder / ("ranking" if track == "assisted" else track)  # where earlier releases put it
    for heuristics, scenarios in groups.items():
        agents = [*learners_of(track), *learners_of(track, plain=True), *heuristics]
        yield run_benchmark(
            scenarios, agents, seeds=experiment.seeds, out=out, jobs=jobs, track=track
        )


def run_ablations(track: str, folder: Path, jobs: int | None = None) -> Iterator[Results]:
    """Each variant of the track's learners, on a few of its scenarios."""
    experiment = EXPERIMENTS[track]
    run = partial(
        run_benchmark, experiment.ablation_scenarios, seeds=ABLATION_SEEDS, jobs=jobs, track=track
    )
    if variants := {
        name: Learner(name.partition(",")[0], track, **changes)
        for name, changes in experiment.variants.items()
    }:
        out = folder / ("variants" if track == "assisted" else f"{track}-variants")
        yield run(variants, out=out)
    if track == "assisted":
        # The short tuned runs are the stock ones' fair comparison.
        short: dict[str, AgentSource] = {
            "ppo, tuned, 50k steps": "ppo",
            "ppo, library defaults, 50k steps": stock_ppo,
            "dqn, tuned, 50k steps": "dqn",
            "dqn, library defaults, 50k steps": stock_dqn,
        }
        yield run(short, steps=STOCK_BUDGET, out=folder / "stock")
