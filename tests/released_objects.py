"""Objects whose pickles are kept in `data/pickles-<version>.pkl.gz`.

Run this file at a release to add that release's sample. An old sample is never rewritten.
"""

import gzip
import pickle

import gymnasium as gym
import numpy as np

import diaggym
import diaggym_agents
from diaggym import analysis
from independent import DATA

TESTS = {"sensitivity": [0.7, 0.8], "specificity": [0.8, 0.7], "max_tests": 2, "max_queue": 6}
MODELS = {
    "paper": diaggym.load_model("Symmetric", **TESTS),
    "free order": diaggym.load_model("Symmetric", **TESTS, test_order="free"),
    "follow-up": diaggym.load_model("Symmetric", **TESTS, follow_up_rate=2, test_stages=2),
    "servers": diaggym.load_model("Symmetric", **TESTS, servers=2),
}


def states_of(model):
    return diaggym.to_sparse_mdp(model, prune=False).states


def policies_of(model):
    """By name, objects that can be scored. Each has been used, and so holds its caches."""
    solution, uncongested = diaggym.solve(model), diaggym.solve_uncongested(model)
    solution.q_values(states_of(model))
    policies = {"solution": solution.policy, "uncongested": uncongested.policy}
    policies["adapted"] = diaggym.greedy(solution.q_values)
    for policy in policies.values():
        diaggym.evaluate(policy, model)
    return policies


def environments():
    """Each has taken some steps."""
    single = diaggym.wrappers.RecordScore(gym.make("diaggym/Symmetric-v0"))
    vector = diaggym.wrappers.RecordScore(gym.make_vec("diaggym/Symmetric-v0", 3))
    for env in (single, vector):
        env.reset(seed=3)
        rewards_of(env)
        env.result()
    return {"single": single, "vector": vector}


def rewards_of(env):
    actions = np.random.default_rng(0).integers(3, size=(300, *env.action_space.shape))
    return [env.step(action)[1] for action in actions]


def results():
    model = MODELS["paper"]
    policy = diaggym_agents.heuristic("myopic", model)
    return [
        diaggym.evaluate(policy, model),
        diaggym.split_regret(policy, model),
        diaggym.simulate(policy, model, 100_000),
        diaggym.solve_discounted(model, 0.1),
        analysis.best_order(model),
        analysis.one_sided("OneSided"),
    ]


def sample():
    return {
        "models": MODELS,
        "unused solutions": {name: diaggym.solve(model) for name, model in MODELS.items()},
        "policies": {name: policies_of(model) for name, model in MODELS.items()},
        "environments": environments(),
        "results": results(),
        "learner": diaggym_agents.Learner("rvi_q"),
        "trained": diaggym_agents.load_policy(DATA / "recurrent_pqn-FiveTests.npz"),
    }


if __name__ == "__main__":
    content = pickle.dumps(sample())
    with (DATA / f"pickles-{diaggym.__version__}.pkl.gz").open("xb") as stream:
        stream.write(gzip.compress(content))
