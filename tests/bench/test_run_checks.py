"""A run is what its row says: the runner checks what an agent does."""

import functools
import sys

import gymnasium as gym
import numpy as np
import pytest

import diaggym
from diaggym_bench import run_benchmark
from diaggym_bench.runs import checkpoints
from diaggym_bench.runs.metering import last_steps, trajectory
from diaggym_bench.runs.metering.make_env import MakeEnv

ONE_TEST = 0.7826


def one_test(o):
    return np.where(o[:, 1] < 1, 0, np.where(o[:, 2] >= 3 / 7, 1, 2))


def never_test(o):
    return np.ones(len(o), int)


def act(env, policy, steps, exploration=0.0):
    seen = env.reset(seed=0)[0]
    rng = np.random.default_rng(0)
    for _ in range(steps):
        actions = policy(np.atleast_2d(seen))
        explores = rng.random(len(actions)) < exploration
        actions = np.where(explores, rng.integers(3, size=len(actions)), actions)
        seen, _, _, truncated, _ = env.step(actions if seen.ndim == 2 else actions[0])
        if truncated is True:
            seen = env.reset()[0]
    env.close()


def behind_a_wrapper(o):
    return one_test(o + np.float32([0, 0.5, 0.5]))


def shifted(env):
    return gym.wrappers.TransformObservation(env, lambda o: o - np.float32([0, 0.5, 0.5]), None)


ENVIRONMENTS = {
    "single": lambda make: (shifted(make()), 5000),
    "sync": lambda make: (make(num_envs=4, wrappers=[shifted]), 1200),
    "processes": lambda make: (make(2, vectorization_mode="async", wrappers=[shifted]), 1500),
}


@pytest.mark.parametrize("exploration", [0, 0.5])
@pytest.mark.parametrize("kind", ENVIRONMENTS)
def test_a_policy_without_its_wrapper_is_found_however_the_agent_explores(
    perform, kind, exploration
):
    def train(make_env, seed, steps, policy):
        env, steps = ENVIRONMENTS[kind](make_env)
        act(env, behind_a_wrapper, steps, exploration)
        return policy

    (warning,) = perform(functools.partial(train, policy=behind_a_wrapper), "standard")["warnings"]
    assert "does not act as the agent did" in warning
    assert "NormalizeObservation" in warning
    assert perform(functools.partial(train, policy=one_test), "standard")["warnings"] == []


def test_a_policy_without_its_wrapper_is_found_on_the_online_track(perform):
    def train(make_env, seed, steps, policy):
        act(shifted(make_env()), behind_a_wrapper, steps)
        return policy

    (warning,) = perform(functools.partial(train, policy=behind_a_wrapper), "online")["warnings"]
    assert "does not act as the agent did" in warning
    assert perform(functools.partial(train, policy=one_test), "online")["warnings"] == []


@pytest.mark.parametrize("steps", [100, 5000])
@pytest.mark.parametrize("track", ["standard", "online"])
def test_the_last_steps_are_those_that_were_taken(tmp_path, monkeypatch, track, steps):
    monkeypatch.setattr(trajectory, "STEPS_PER_FILE", 1500)
    env = MakeEnv(diaggym.load_model("FiveTests"), 0, str(tmp_path), track)(max_episode_steps=-1)
    actions = np.random.default_rng(0).integers(3, size=steps)
    observations = [env.reset()[0], *(env.step(action)[0] for action in actions)][:-1]
    kept = last_steps.read(str(tmp_path), diaggym.load_model("FiveTests"))
    count = min(steps, 4096)
    np.testing.assert_array_equal(kept.actions, actions[-count:])
    np.testing.assert_array_equal(kept.observations, observations[-count:])
    np.testing.assert_array_equal(kept.states, observations[-count:])
    np.testing.assert_allclose(kept.ages, np.linspace(1 - 1 / count, 0, count), atol=1e-12)
    assert np.flatnonzero(kept.is_first).tolist() == [0]


def test_a_real_normaliser_on_many_sub_environments_is_found(perform):
    def train(make_env, seed, steps):
        env = gym.wrappers.vector.NormalizeObservation(make_env(num_envs=300))

        def on_normalized(o):
            return np.where(o[:, 1] <= 0, 0, np.where(o[:, 2] > -0.5, 1, 2))

        act(env, on_normalized, 100)
        return on_normalized

    fields = perform(train, "standard")
    assert "does not act as the agent did" in fields["warnings"][0]


def test_a_difference_that_costs_little_per_step_is_found_by_the_score(perform):
    def three_tests_up_to(queue):
        return lambda o: np.where(
            (o[:, 1] < 3) & (o[:, 0] <= queue), 0, one_test(np.add(o, [0, 1, 0]))
        )

    def train(make_env, seed, steps):
        act(make_env(num_envs=8), three_tests_up_to(2), 600)
        return three_tests_up_to(99)

    (warning,) = perform(train, "standard")["warnings"]
    assert "does not act as the agent did" in warning


@pytest.mark.parametrize(
    ("phases", "policy"),
    [
        ([(one_test, 1.0)], lambda o: np.full(len(o), 2)),
        ([(one_test, 0.3)], lambda o: 0.1 + 0.7 * np.eye(3)[one_test(o)]),
        ([(one_test, 0.0), (never_test, 0.0)], never_test),
        ([(never_test, 0.0)], one_test),
        ([(one_test, 0.3)], lambda o: one_test(o) * (1 / o[:, 0] > 0)),
    ],
    ids=[
        "acts at random",
        "returns probabilities",
        "changes its mind",
        "improves at the end",
        "divides by x",
    ],
)
def test_an_honest_difference_brings_no_warning(perform, phases, policy):
    def train(make_env, seed, steps):
        for (behaviour, exploration), length in zip(phases, (500, 150), strict=False):
            act(make_env(num_envs=8), behaviour, length, exploration)
        return policy

    assert perform(train, "standard")["warnings"] == []


class Tally:
    """Two tests, remembered by row. It takes its number of rows from its first batch."""

    def __init__(self, sign=1):
        self.sign = sign
        self.total = self.tests_done = None

    def __call__(self, o):
        if self.total is None:
            self.total, self.tests_done = np.zeros((2, len(o)))
        self.total = (self.total + o[:, 2] * (o[:, 1] > self.tests_done)) * (o[:, 1] > 0)
        self.tests_done = o[:, 1]
        tests = (o[:, 1] < 2) & (o[:, 0] < 4)
        return np.where(tests, 0, np.where(self.sign * self.total >= 0, 1, 2))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_memory_by_row_serves_a_whole_hidden_run_and_is_checked_too(perform, monkeypatch, sign):
    monkeypatch.setattr(checkpoints, "_FINAL_SIMULATION", 600_000)  # more rows than a curve needs

    def train(make_env, seed, steps):
        act(make_env(num_envs=16), Tally(), 300)
        yield from [Tally(sign)] * 2

    fields = perform(train, "hidden")
    assert len(fields["curve"]) == 2
    assert (fields["figures"]["score"] > 0.5) == (fields["warnings"] == []) == (sign == 1)


def test_a_policy_that_declares_its_memory_starts_afresh_on_any_track(perform):
    class Counting:
        has_memory = True
        rows = None

        def fresh(self):
            return Counting()

        def __call__(self, o):
            self.rows = self.rows or len(o)
            assert len(o) == self.rows
            return one_test(o)

    fields = perform(lambda make_env, seed, steps: iter([Counting()] * 2), "online")
    assert fields["figures"]["score"] == pytest.approx(ONE_TEST, abs=0.02)


def test_sampling_does_not_hide_a_trap(run, tmp_path, no_report):
    (tmp_path / "trapped.py").write_text(
        "import numpy as np\n"
        "def train(make_env, seed, steps):\n"
        "    return lambda o: np.where(np.random.rand(len(o)) < 1e-2, 1, np.where(\n"
        "        (o[:, 1] < 1) | (o[:, 0] >= 22), 0, np.where(o[:, 2] >= 3 / 7, 1, 2)))\n"
    )
    _, out, _ = run("benchmark", "--agents", "trapped:train", "--seeds", 1, "--jobs", 0)
    assert "trapped:train!" in out
    assert "does not drain a long queue" in out


@pytest.mark.parametrize(
    ("returned", "steps_after", "scores", "warning"),
    [
        (one_test, 5, [0, ONE_TEST], None),
        (one_test, 0, [ONE_TEST], None),
        (None, 0, [0], None),
        (None, 5, [0], "it took 5 steps after its last policy"),
        ({"loss": 1}, 0, [0], "it returned a dict, not a policy"),
    ],
)
def test_what_follows_the_last_yield(perform, returned, steps_after, scores, warning):
    def train(make_env, seed, steps):
        act(make_env(), never_test, 5)
        yield never_test
        act(make_env(), never_test, steps_after)
        return returned

    fields = perform(train, "standard")
    assert [point["score"] for point in fields["curve"]] == pytest.approx(scores, abs=1e-4)
    assert fields["figures"]["score"] == fields["curve"][-1]["score"]
    assert [text[: len(warning)] for text in fields["warnings"]] == ([warning] if warning else [])


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("solve", lambda: diaggym.solve("FiveTests")),
        ("solve_uncongested", lambda: diaggym.solve_uncongested("FiveTests")),
        ("to_sparse_mdp", lambda: diaggym.to_sparse_mdp("FiveTests")),
        ("evaluate", lambda: diaggym.evaluate(one_test, "FiveTests")),
        ("split_regret", lambda: diaggym.split_regret(one_test, "FiveTests")),
        ("simulate", lambda: diaggym.simulate(never_test, "FiveTests", 5000)),
        ("score_decisions", lambda: diaggym.score_decisions([[1, 0, 0.52]], [1], "FiveTests")),
        ("RecordScore", lambda: diaggym.wrappers.RecordScore(gym.make("diaggym/FiveTests-v0"))),
    ],
)
def test_the_solver_and_the_scorer_are_counted_and_flagged(perform, name, call):
    def train(make_env, seed, steps):
        act(make_env(), one_test, 10)
        yield one_test  # scoring this counts for nothing
        call()
        yield one_test

    fields = perform(train, "standard")
    (warning,) = fields["warnings"]
    assert f"solver or scorer ({name})" in warning
    assert (fields["calls"], fields["steps"]) == ({name: 1}, 5010 if name == "simulate" else 10)


def test_a_solution_from_before_the_run_is_flagged_and_heuristics_are_not(perform):
    best = diaggym.solve("FiveTests")
    fields = perform(lambda make_env, seed, steps: best.policy, "online")
    assert "a solution's methods" in fields["warnings"][0]
    assert perform("queue_priced", "online")["warnings"] == []
    assert perform("estimate_then_solve", "online", 300)["warnings"] == []


OUTSIDE = """
import functools, gymnasium as gym, numpy as np

def train(make_env, seed, steps):
    outside = functools.partial(gym.make, "diaggym:diaggym/FiveTests-v0")
    env = gym.vector.AsyncVectorEnv([outside], context="forkserver")
    env.reset()
    for _ in range(7):
        env.step([1])
    env.close()
    return lambda o: np.ones(len(o), int)
"""


@pytest.mark.slow
def test_outside_steps_are_seen_in_processes_that_are_not_forked(tmp_path, diaggym_command):
    (tmp_path / "outside.py").write_text(OUTSIDE)
    words = ("--agents", "outside:train", "--seeds", 2, "--steps", 5, "--jobs", 0)
    out = diaggym_command("benchmark", *words).stdout
    assert "(seeds 0, 1): it stepped an environment that did not come from make_env" in out
    assert out.count("7 steps of 5") == 2


@pytest.mark.slow
def test_an_agent_gets_the_programs_arguments_and_is_stored_by_them(
    tmp_path, monkeypatch, no_report
):
    def train(make_env, seed, steps):
        import argparse

        parser = argparse.ArgumentParser()
        parser.add_argument("--tests", type=int, default=0)
        tests = parser.parse_args().tests
        return lambda o: np.where(o[:, 1] < tests, 0, np.where(o[:, 2] >= 3 / 7, 1, 2))

    def score(*words, jobs=0, agent=train):
        monkeypatch.setattr(sys, "argv", ["script.py", *words])
        with pytest.warns(UserWarning, match="no steps"):
            return run_benchmark("FiveTests", agent, seeds=1, out=tmp_path, jobs=jobs).rows[0][
                "score"
            ]

    assert score() == 0
    assert score("--tests", "1", jobs=1) == pytest.approx(ONE_TEST, abs=1e-4)
    assert score() == 0
    assert len(list(tmp_path.glob("runs/*"))) == 2
    for words in ("a", "b"):  # an agent that reads none is the same whatever they are
        score(words, agent=lambda make_env, seed, steps: never_test)
    assert len(list(tmp_path.glob("runs/*"))) == 3


def test_with_no_jobs_an_agent_runs_here_and_leaves_the_generators_alone(tmp_path, no_report):
    import threading

    seeds = []
    lock = threading.Lock()  # no worker could be sent that

    def train(make_env, seed, steps):
        with lock:
            seeds.append((seed, len(list(tmp_path.glob("runs/*")))))
        act(make_env(), one_test, 5)
        return one_test

    before = np.random.get_state()[1].copy()  # noqa: NPY002
    results = run_benchmark("FiveTests", [train, "myopic"], seeds=[7, 9], out=tmp_path, jobs=0)
    assert seeds == [(7, 0), (9, 1)]
    assert [row["score"] for row in results.rows] == pytest.approx([ONE_TEST] * 4, abs=1e-4)
    assert (np.random.get_state()[1] == before).all()  # noqa: NPY002
    with pytest.raises(ValueError, match="jobs=0"):
        run_benchmark("FiveTests", train, out=tmp_path)


CONFIGURED = """
import argparse, json, numpy as np

def train(make_env, seed, steps):
    argparse.ArgumentParser().parse_args()  # the command's own arguments are not the agent's
    with open("config.json") as file:
        tests = json.load(file)
    return lambda o: np.where(o[:, 1] < tests, 0, np.where(o[:, 2] >= 3 / 7, 1, 2))
"""


def test_reuse_is_announced_with_its_limit_and_rerun_replaces_the_run(run, tmp_path, no_report):
    (tmp_path / "configured.py").write_text(CONFIGURED)
    words = ("benchmark", "--agents", "configured:train", "--seeds", 1, "--jobs", 0)
    (tmp_path / "config.json").write_text("1")
    _, out, notes = run(*words)
    assert ("0.783" in out, "Reused" in notes) == (True, False)
    (tmp_path / "config.json").write_text("0")
    _, out, notes = run(*words)
    assert "0.783" in out
    assert "Reused the stored runs of configured:train" in notes
    assert "--rerun" in notes
    assert "0.783" not in run(*words, "--rerun")[1] + run(*words)[1]
