from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers.vector import RecordEpisodeStatistics

import diaggym
from diaggym_agents import Learner
from diaggym_agents.aids.autoreset import SameStepAutoreset
from diaggym_agents.policies.encoders import Encoder
from diaggym_agents.training import scaling, torch_networks
from diaggym_agents.training.checkpoints import checkpoint_ranges
from diaggym_agents.training.continuing_env import ContinuingEnv, Transitions
from diaggym_agents.training.lambda_returns import Rollout
from small_tasks import TwoEpisodes, TwoLoops, maker, vectorized


@pytest.mark.parametrize("mode", AutoresetMode)
def test_a_time_limit_is_no_terminal_state_and_no_transition(mode):
    task = ContinuingEnv(vectorized(TwoLoops, mode, limit=2), seed=0)
    seen = set()
    for _ in range(9):
        before = task.observations[0].argmax()
        step = task.step(np.ones(8, int))
        if step.valid[0]:
            seen.add((before, step.next_observations[0].argmax(), step.truncated[0]))
    assert seen == {(0, 1, False), (1, 2, True)}


@pytest.mark.parametrize("mode", AutoresetMode)
def test_the_end_of_an_episode_leads_straight_to_the_next_start(mode):
    task = ContinuingEnv(vectorized(TwoEpisodes, mode), seed=0)
    seen = set()
    for actions in np.random.default_rng(0).integers(2, size=(30, 8)):
        before = task.observations.argmax(1)
        step = task.step(actions)
        moves = np.c_[before, step.actions, step.rewards, step.next_observations.argmax(1)]
        seen |= set(map(tuple, moves[step.valid].tolist()))
    assert seen == {(0, 0, 1, 0), (0, 1, 0, 1), (1, 0, 1.7, 0), (1, 1, 1.7, 0)}


def test_checkpoints_are_spaced_geometrically_from_a_thousand_steps():
    ranges = list(checkpoint_ranges(51_200, 10))
    assert [10 * each.stop for each in ranges] == [1000 * 2**n for n in range(10)]
    assert [number for each in ranges for number in each] == list(range(51_200))
    assert list(checkpoint_ranges(7)) == [range(7)]


def by_hand(num_envs, mode, **options):
    single = partial(gym.make, "diaggym/FiveTests-v0", **options)
    return SyncVectorEnv([single] * num_envs, autoreset_mode=mode)


MAKERS = {
    "recorded": lambda **options: RecordEpisodeStatistics(maker("FiveTests")(**options)),
    "sync": maker("FiveTests", vectorization_mode="sync"),
    "async": lambda num_envs, **options: maker("FiveTests")(2, "async", **options),
    "recorded sync": lambda **o: RecordEpisodeStatistics(by_hand(mode="NextStep", **o)),
    **{mode.value: partial(by_hand, mode=mode) for mode in AutoresetMode},
}


@pytest.mark.parametrize("make_env", MAKERS.values(), ids=MAKERS)
def test_a_learner_takes_the_vector_environments_of_gymnasium(make_env):
    aids = {"random_starts": 0.3, "restart_every": 40, "reward_size": 1.0}
    *_, policy = Learner("rvi_q", **aids)(make_env, 0, 4.6e3)
    assert policy.greedy.keys[:, 0].max() >= 3
    assert policy([[1, 0, 0.52]]) != [diaggym.Action.DECLARE_NEGATIVE]


@pytest.mark.parametrize("mode", AutoresetMode)
def test_a_reset_keeps_the_last_steps_observation_and_duration(mode):
    env = SameStepAutoreset(by_hand(3, mode, max_episode_steps=1, utilization=1e6))
    env.reset(seed=0)
    for _ in range(2):
        observations, _, _, truncated, info = env.step(np.zeros(3, int))
        assert truncated.all()
        assert (observations[:, 0] == 0).all()
        assert (info["final_obs"][:, 0] == 1).all()
        assert info["duration"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("scenario", "changes"),
    [("Menu", {}), ("ThreeServers", {"max_queue": 5}), ("HeartClinic", {"test_stages": 3})],
)
def test_the_encoder_masks_what_the_environment_does(scenario, changes):
    env = maker(scenario, **changes)(num_envs=64)
    rng = np.random.default_rng(0)
    encoder = Encoder.of("features", env)
    observations, _ = env.reset(seed=0)
    for _ in range(150):
        masked = encoder(observations)[:, -encoder.action_count :]
        np.testing.assert_equal(masked == 0, env.action_masks())
        any_action = rng.integers(encoder.action_count, size=64)
        observations, *_ = env.step(np.where(rng.random(64) < 0.3, any_action, 0))


@pytest.mark.parametrize("decay", [0.0, 1.0])
def test_returns_span_one_step_or_the_whole_rollout(decay):
    rewards, values = np.random.default_rng(0).random((2, 5, 1))
    truncated = np.arange(4)[:, None] == 2
    steps = Transitions(None, rewards[:4], None, np.ones((4, 1), bool), truncated)
    returns = Rollout(None, steps, values[:4], values[1:]).returns(0.25, 0.5, decay)
    for start, end in enumerate([3, 3, 3, 4] if decay else [1, 2, 3, 4]):
        terms = [*(rewards[start:end, 0] - 0.25), values[end, 0]]
        assert returns[start, 0] == pytest.approx(terms @ 0.5 ** np.arange(len(terms)))


def test_the_numpy_copy_of_a_network_answers_as_torch_does():
    generator = torch.manual_seed(0)
    lstm = torch.nn.LSTM(5, 4)
    rows = torch.randn(6, 7, 5)
    head = torch_networks.mlp([9, 8, 8, 3], generator, last_scale=1.0, normalised=True)
    expected = head(torch.cat([lstm(rows)[0], rows], -1)).detach().numpy()
    copy = torch_networks.lstm_to_numpy(lstm, torch_networks.to_numpy(head))
    for row, answer in zip(rows.numpy(), expected, strict=True):
        np.testing.assert_allclose(copy.peek(row), answer, atol=1e-5)
        np.testing.assert_allclose(copy.outputs(row), answer, atol=1e-5)


def test_a_folded_normalisation_answers_as_the_wrapper_and_the_network_do():
    env = scaling.NormaliseObservations(maker("Workup")(num_envs=16), width=3)
    generator = torch.manual_seed(0)
    network = torch_networks.to_numpy(torch_networks.mlp([3, 8, 3], generator, 1.0, True))
    head = torch_networks.to_numpy(torch_networks.mlp([7, 8, 3], generator, 1.0))
    recurrent = torch_networks.lstm_to_numpy(torch.nn.LSTM(3, 4), head)
    seen = [env.reset(seed=0)[0]]
    for actions in np.random.default_rng(0).choice(3, (200, 16), p=[0.5, 0.25, 0.25]):
        seen.append(env.step(actions)[0])
    late = np.concatenate(seen[50:])
    np.testing.assert_allclose([late.mean(0), late.std(0)], [[0] * 3, [1] * 3], atol=0.3)
    plain = env.unwrapped._queues.observe()
    for policy in (network, recurrent):
        folded = env.fold_into(policy)
        np.testing.assert_allclose(folded.outputs(plain), policy.outputs(seen[-1]), atol=1e-4)


@pytest.mark.parametrize("scenario", ["FiveTests", "TwoServers", "Menu", "TestAndTreat"])
def test_a_grid_cuts_the_observation_space_into_equal_parts(scenario):
    env = maker(scenario)(num_envs=1)
    space = env.single_observation_space
    space.seed(0)
    rows = np.array([space.low, space.high, *(space.sample() for _ in range(200))])
    cuts = np.linspace(space.low, space.high, 8, dtype=float)[1:-1]
    expected = (rows[:, None] >= cuts).sum(axis=1)
    np.testing.assert_array_equal(Encoder.of("grid7", env)(rows)[:, : len(space.low)], expected)
