"""Run every agent on every scenario with every seed, and do only what is missing."""

import os
import warnings
from collections.abc import Iterable
from pathlib import Path

from diaggym import Population
from diaggym.toolkit import InputError, ModelSource
from diaggym_bench import tracks
from diaggym_bench.output import console
from diaggym_bench.output.files import prepare_folder
from diaggym_bench.published.runs import with_published
from diaggym_bench.report import wording
from diaggym_bench.report.collection import Collection, by_track
from diaggym_bench.report.output import write_page, write_table
from diaggym_bench.results import Results, results_of
from diaggym_bench.runs import store
from diaggym_bench.runs.agents import AgentSource
from diaggym_bench.runs.planning import OneOrMore, plan
from diaggym_bench.runs.record import RunRecord
from diaggym_bench.runs.spec import RunSpec
from diaggym_bench.runs.workers import dispatch, local


class RunWarning(UserWarning):
    """A run's results may mislead. The message is in the run's row too."""


def run_benchmark(
    scenarios: OneOrMore[ModelSource | Population],
    agents: OneOrMore[AgentSource],
    *,
    seeds: int | Iterable[int] = 5,
    steps: int | None = None,
    out: str | os.PathLike[str] = "results",
    jobs: int | None = None,
    cluster: str | None = None,
    progress: bool = True,
    track: str = "assisted",
    rerun: bool = False,
    compare: bool = False,
) -> Results:
    """Train and score every agent on every scenario with every seed.

    Each run is stored in `out` as it finishes, so an interrupted call can be repeated and does only
    what is missing. A run that raises an error is recorded as a failure, and the others go on. At
    the end `results.csv` and `report.html` are written there.

    Your own agent is a function `train(make_env, seed, steps)` that returns a policy: anything
    that `diaggym.evaluate` takes, or one with memory. It may also yield policies, each of which is
    scored for a learning curve; the result is the one returned, or else the last one yielded.
    `diaggym_agents.with_aids(train)` gives it the help that the built-in learners have. On the
    offline track it is `train(data, seed, steps)`, and `data` is a `diaggym.Dataset`.

    Your own heuristic is a function of one argument, `rule(model)`, that returns a policy for that
    `diaggym.Model`. It may use the solver and the scorer, and has no budget.

    `make_env` makes the environments to train in:

    - `make_env(**arguments)` is `gym.make` on the scenario, and `make_env(num_envs=n, **arguments)`
      is `gym.make_vec`. They take Gymnasium's arguments, such as `max_episode_steps` (-1 for no
      time limit), `wrappers` and `vectorization_mode`, and the environment's: `reward`,
      `observation` and the fields of the model.
    - An environment is seeded from the run's seed, unless you pass one to `reset`.
    - Every step of every sub-environment counts towards `steps`, in subprocesses too. A run that
      takes more is marked `over_budget`.
    - `make_env.track` is the name of the track. Asking for what the track does not allow fails
      the run, even if the agent catches the error.

    The tracks are:

    - "assisted": anything is allowed, such as `reward="shaped"`, a changed model, and exploring
      starts by `reset(options={"state": ...})`. Your agent's budget is 1,000,000 steps, and a
      built-in learner has its own.
    - "standard": the scenario's own model and the default reward, with resets only to the empty
      system. 1,000,000 steps.
    - "online": as "standard", in one environment with no time limit and no reset after the first
      step. It is ranked by `online_score`. 100,000 steps.
    - "hidden": as "standard", with the latest test result in the place of the belief. It needs a
      scenario with one server. 1,000,000 steps.
    - "unseen": as "standard", but a scenario is a population, such as "Table1", and `make_env`
      makes `diaggym/Population-v0`. The score is pooled over 500 held-out models, on which the
      agent may not train. The policy is shown the context, unless the agent trained with
      `make_env(context=False)`, and may neither sample nor have memory. 5,000,000 steps.
    - "offline": there is no environment. The agent gets a log of the heuristic "cutoff" with 15%
      random actions, collected with the run's seed, whose own score is `logging_score`. The log
      has 100,000 steps.

    Args:
        scenarios: names, ids, files or models: one, a list, or a mapping from the names to show.
            A model that is given as a mapping goes in a list. The unseen track takes populations.
        agents: built-in names, `"module:function"`, `Learner`s, or functions
            `train(make_env, seed, steps)` or `rule(model)`: one, a list, or a mapping from the
            names to show.
        seeds: a list of them, or N for the seeds 0 to N − 1.
        steps: the budget of each run, or the size of its log. By default it is the track's.
        out: the folder. A run that is stored there is not done again if its track, model, agent,
            seed and budget are the same. An agent is compared by its pickle and by the source and
            values of your modules, but not by data files or installed packages.
        jobs: the number of worker processes, by default one for each core. With 0 the runs happen
            in this process, where a debugger and the settings of installed packages reach them.
        cluster: the address of a Dask scheduler to send the runs to.
        progress: whether to show a progress bar.
        track: "assisted", "standard", "online", "hidden", "unseen" or "offline".
        rerun: do every run again, and replace the stored one.
        compare: put the published runs of the same track, models and budget beside yours, in the
            result and in both files. They are marked `published`.

    Returns:
        A row for each finished run, and the runs that failed.

    Raises:
        ValueError: before any run, if an argument is wrong, an agent cannot be sent to a worker,
            or the cluster does not answer or has another version of DiagGym.
        ModuleNotFoundError: if a learner or the cluster needs a package that is not installed.
        OSError: if `out` cannot be written to. The runs that are stored there are kept.

    Warns:
        UserWarning: for each warning that a run has, as when its agent used the solver, took no
            steps, or returned a policy that does not act as the agent did.

    Example:
        >>> import numpy as np
        >>> from diaggym_bench import run_benchmark
        >>> def train(make_env, seed, steps):
        ...     env = make_env()
        ...     env.reset()
        ...     for _ in range(steps):
        ...         env.step(env.action_space.sample())  # a learner would learn here
        ...     # Run one test, then declare positive or negative by the belief.
        ...     return lambda o: np.where(o[:, 1] < 1, 0, np.where(o[:, 2] >= 3 / 7, 1, 2))
        >>> results = run_benchmark("FiveTests", {"one test": train}, seeds=1, steps=20, jobs=0)
        >>> [(row["agent"], row["steps"], round(row["score"], 3)) for row in results.rows]
        [('one test', 20, 0.783)]
    """
    folder = Path(out)
    jobs = local.job_count(jobs, least=0)
    if cluster and not jobs:
        raise InputError("jobs=0 runs in this process, so it cannot go with a cluster")
    specs = plan(scenarios, agents, seeds, steps, tracks.find(track), in_process=not jobs)
    prepare_folder(folder)
    records: dict[str, RunRecord | None] = {
        spec.key(): None if rerun else store.find_finished(folder, spec) for spec in specs
    }
    missing = [spec for spec in specs if records[spec.key()] is None]
    with (
        dispatch.executing(missing, jobs, cluster) as outcomes,
        console.progress("Runs", len(missing), progress, animated=jobs > 0) as advance,
    ):
        if progress and (stored := len(specs) - len(missing)):
            console.note(f"{stored} of {len(specs)} runs are already in {folder}.")
        _note_reuse([spec for spec in specs if records[spec.key()] is not None])
        for spec, outcome in outcomes:
            records[spec.key()] = store.save(folder, spec, outcome)
            advance(1)
    collection = Collection(record for record in records.values() if record is not None)
    other_tracks = [record for record in store.read_all(folder)[0] if record["track"] != track]
    shown = with_published(collection) if compare else collection
    write_table([shown], folder)
    write_page([shown, *by_track(other_tracks)], folder)
    for line in wording.warnings_of(collection):
        warnings.warn(line, RunWarning, stacklevel=2)
    return results_of(shown)


def _note_reuse(stored: list[RunSpec]) -> None:
    if own := dict.fromkeys(spec.agent.name for spec in stored if spec.agent.is_own):
        console.note(
            f"Reused the stored runs of {', '.join(own)}, as the code is the same. Data and "
            "settings files, environment variables and installed packages are not followed: after "
            "changing those, use --rerun (rerun=True in Python)."
        )
