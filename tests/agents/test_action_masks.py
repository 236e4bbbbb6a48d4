"""Learners on the richer models. With over three actions, they are told which are masked."""

import gymnasium as gym
import numpy as np
import pytest

import diaggym
from diaggym_agents import LEARNERS, learners_of
from diaggym_agents.policies.greedy import TablePolicy
from small_tasks import maker, quick_learner

IGNORE_MASKS = ("ppo", "dqn", "recurrent_ppo")
ONLINE = ("fading_dqn", "psrl", "ucrl2")
CASES = [
    *[(name, "assisted", scenario) for name in LEARNERS for scenario in diaggym.EXTENDED_SCENARIOS],
    *[(name, "online", scenario) for name in ONLINE for scenario in ("Menu", "ThreeServers")],
    ("pqn", "standard", "Menu"),
    ("pqn", "standard", "ThreeServers"),
    ("recurrent_pqn", "hidden", "Menu"),
    ("recurrent_ppo", "hidden", "Menu"),
]


class RecordMasked(gym.vector.VectorWrapper):
    """Append to `record` whether each action was masked."""

    def __init__(self, env, record):
        super().__init__(env)
        self.record = record

    def step(self, actions):
        self.record += is_masked(self.unwrapped, actions).tolist()
        return self.env.step(actions)


def is_masked(env, actions):
    return ~env.action_masks()[np.arange(env.num_envs), actions]


def train(name, track, make_env):
    """The last policy, and for each step of training whether its action was masked."""
    record = []
    steps = 900 if track == "online" else 130
    learner = quick_learner(name, track)
    *_, policy = learner(lambda **options: RecordMasked(make_env(**options), record), 100, steps)
    assert len(record) > 100
    return policy, record


def act_on_random_states(policy, make_env):
    """Observations, the policy's actions, and whether those are masked."""
    env = make_env(num_envs=64)
    env.action_space.seed(0)
    observations, _ = env.reset(seed=0)
    steps = []
    for _ in range(30):
        actions = policy(observations)
        assert env.action_space.contains(actions)
        steps.append((observations, actions, is_masked(env, actions)))
        observations, *_ = env.step(env.action_space.sample())
    return map(np.concatenate, zip(*steps, strict=True))


def test_every_learner_has_a_case():
    tracks = ("assisted", "standard", "online", "hidden")
    names = {name for track in tracks for name in learners_of(track)}
    assert names - {name for name, _, _ in CASES} == {"estimate_then_solve"}  # three actions only


@pytest.mark.parametrize(("name", "track", "scenario"), CASES)
def test_a_learner_runs_on_a_richer_model_and_treats_masks_as_documented(name, track, scenario):
    make_env = maker(scenario, observation="results" if track == "hidden" else "belief")
    policy, masked_in_training = train(name, track, make_env)
    observations, actions, masked = act_on_random_states(policy, make_env)
    assert policy.encoder.masked == (make_env().single_action_space.n > 3)
    if not policy.encoder.masked:
        return

    if name in IGNORE_MASKS:
        assert any(masked_in_training)
        return
    assert not any(masked_in_training)
    if isinstance(policy.greedy, TablePolicy) and diaggym.load_model(scenario).servers > 1:
        # In an unseen cell it declares as the nearest does, where more servers may be busy.
        known = set(map(tuple, policy.greedy.keys.tolist()))
        unseen = np.array([tuple(cell) not in known for cell in policy.encoder(observations)])
        assert not unseen.all()
        assert not masked[~unseen].any()
        assert (actions[unseen] != diaggym.Action.TEST).all()
    else:
        assert not masked.any()
