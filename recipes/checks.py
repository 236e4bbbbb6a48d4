"""A function for each recipe, which is given the recipe's variables.

Each compares DiagGym's reading of a trained object with the library's own way to act, and checks
the module paths and private attributes that DiagGym relies on.
"""

import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
import torch

import diaggym
from diaggym.toolkit import PolicyLike
from diaggym_agents import ScoreCallback

ID = "diaggym/FiveTests-v0"
LEAST_SCORE = 0.5  # a sign of learning: never testing has 0


def require_same(
    policy: PolicyLike, act: Callable[[np.ndarray], object], scenario: Any = ID
) -> None:
    """`policy` must have the gain of `act`, which is the library's own way to act."""
    ours = diaggym.evaluate(policy, scenario)
    theirs = diaggym.evaluate(diaggym.per_observation(act), ID)
    assert abs(ours.gain - theirs.gain) < 1e-4, (ours, theirs)


def require_learned(policy: PolicyLike) -> None:
    with warnings.catch_warnings():
        # Seconds of training can leave a real trap, which the exact score takes into account.
        warnings.filterwarnings("ignore", "the policy does not drain a long queue")
        simulated = diaggym.simulate(policy, ID, 64_000)
    for result in (diaggym.evaluate(policy, ID), simulated):
        assert result.score > LEAST_SCORE, result


def require_noticed(policy: PolicyLike, env: Any) -> None:
    """A scenario that changes the observations must not pass in silence."""
    try:
        diaggym.evaluate(policy, env)
    except (ValueError, UserWarning) as error:
        assert "environment given as the scenario" in str(error), error  # noqa: PT017
    else:
        raise AssertionError(f"{env} passed in silence")


def require_class(value: object, module: str, name: str) -> None:
    """DiagGym imports no library, so it needs the class at this path, and the module loaded."""
    assert module in sys.modules, f"making a {type(value).__name__} has not loaded {module}"
    assert isinstance(value, getattr(sys.modules[module], name)), (value, module, name)


def stable_baselines(model: Any, **_: object) -> None:
    require_learned(model)
    scaled = model.env.normalize_obs
    require_same(model, lambda row: model.predict(scaled(row), deterministic=True), model.env)


def tensorboard(model: Any, scores: Any, **_: object) -> None:
    """The event files must have every score at its step, of an off-policy model too."""
    from stable_baselines3 import DQN
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    require_learned(model)
    assert [record.steps // 20_000 for record in scores.history[:-1]] == [*range(1, 8)]
    dqn_scores = ScoreCallback(every=1000)
    dqn = DQN("MlpPolicy", ID, tensorboard_log="logs", seed=0).learn(2500, callback=dqn_scores)
    for trained, history in ((model, scores.history), (dqn, dqn_scores.history)):
        events = EventAccumulator(trained.logger.get_dir()).Reload()
        assert history[-1].steps == trained.num_timesteps
        assert history[-1].score == diaggym.evaluate(trained, ID).score
        for name in ("score", "gain", "regret"):
            written = [(event.step, event.value) for event in events.Scalars(f"diaggym/{name}")]
            assert written == [(each.steps, np.float32(getattr(each, name))) for each in history]


def optuna(study: Any, **_: object) -> None:
    from optuna.trial import TrialState

    assert {trial.state for trial in study.trials} == {TrialState.COMPLETE, TrialState.PRUNED}
    for trial in study.trials:
        assert trial.value == trial.intermediate_values[trial.last_step]
    assert min(trial.last_step for trial in study.trials) < study.best_trial.last_step
    assert study.best_value > 0.9  # well past one test each, which scores 0.78


def cleanrl(actor: Any, envs: Any, **_: object) -> None:
    require_learned(diaggym.greedy(actor))
    require_same(diaggym.greedy(actor), lambda row: actor(torch.tensor(row)).argmax(), envs)


def torchrl(actor: Any, env: Any, **_: object) -> None:
    from tensordict import TensorDict
    from tensordict.nn import TensorDictModule, TensorDictSequential
    from torchrl.envs import GymEnv, ObservationNorm, TransformedEnv, check_env_specs
    from torchrl.envs.utils import ExplorationType, set_exploration_type
    from torchrl.modules import EGreedyModule, OneHotCategorical, ProbabilisticActor, QValueActor

    single = GymEnv(ID)
    require_class(actor, "tensordict.nn", "TensorDictModuleBase")
    require_class(single, "torchrl.envs", "GymWrapper")
    require_class(env, "torchrl.envs", "TransformedEnv")
    assert isinstance(single._env, gym.Env), "`_env` is no longer the Gymnasium environment"
    require_learned(actor)
    for each in (single, GymEnv("diaggym/Menu-v0"), env):
        check_env_specs(each)
    network = torch.nn.Linear(3, 3)
    spec = single.action_spec
    logits = TensorDictModule(network, ["observation"], ["logits"])
    modules = [
        actor,
        ProbabilisticActor(logits, ["logits"], distribution_class=OneHotCategorical),
        TensorDictSequential(QValueActor(network, spec=spec), EGreedyModule(spec)),
    ]
    for module in modules:

        def act(row: np.ndarray, module: Any = module) -> Any:
            with set_exploration_type(ExplorationType.DETERMINISTIC):
                return module(TensorDict(observation=torch.tensor(row)))["action"]

        require_same(module, act, single)
    require_same(diaggym.greedy(logits), lambda row: network(torch.tensor(row)).argmax())
    require_noticed(actor, TransformedEnv(single, ObservationNorm(1, 2, in_keys=["observation"])))


def tianshou(policy: Any, algorithm: Any, envs: Any, **_: object) -> None:
    from tianshou.algorithm.modelfree.reinforce import DiscreteActorPolicy
    from tianshou.env import VectorEnvNormObs
    from tianshou.utils.net.common import Net

    require_class(policy, "tianshou.algorithm.algorithm_base", "Policy")
    require_class(algorithm, "tianshou.algorithm.algorithm_base", "Algorithm")
    require_class(envs, "tianshou.env", "DummyVectorEnv")
    assert isinstance(envs.workers[0].env, gym.Env), "a worker no longer holds its environment"
    assert isinstance(policy.is_within_training_step, bool)
    assert policy.eps_inference == 0
    require_learned(policy)
    for each in (policy, algorithm, diaggym.greedy(policy.model)):
        require_same(each, policy.compute_action, envs)
    network = Net(state_shape=3, action_shape=3)
    sampling = DiscreteActorPolicy(actor=network, action_space=policy.action_space)
    require_same(sampling, lambda row: network(row[None])[0].softmax(1))
    sampling.deterministic_eval = True
    require_same(sampling, sampling.compute_action)
    require_noticed(policy, VectorEnvNormObs(envs))


def rllib(module: Any, env: Any, **_: object) -> None:
    import ray
    from ray.rllib.algorithms.dqn import DQNConfig

    def act(row: np.ndarray) -> Any:
        logits = module.forward_inference({"obs": torch.tensor(row[None])})["action_dist_inputs"]
        return (
            module.get_inference_action_dist_cls().from_logits(logits).to_deterministic().sample()
        )

    require_class(module, "ray.rllib.core.rl_module.rl_module", "RLModule")
    require_learned(module)
    require_same(module, act, env)
    spec = DQNConfig().get_rl_module_spec()
    spec.observation_space = module.observation_space
    spec.action_space = module.action_space
    values = spec.build()
    require_same(values, lambda row: values.forward_inference({"obs": torch.tensor(row[None])}))
    assert not ray.is_initialized()


def offline(train: Any, results: Any, data: diaggym.Dataset, **_: object) -> None:
    _d3rlpy(train, results, data)
    _minari(data)


def _d3rlpy(train: Any, results: Any, data: diaggym.Dataset) -> None:
    from d3rlpy.dataset import MDPDataset

    assert not results.failures, results.failures
    assert [row["warnings"] for row in results.rows] == [""] * 3, results.rows
    assert np.mean([row["score"] for row in results.rows]) > 0.8  # imitating the log scores 0.74
    learner = train(replace(data, rewards=data.rewards / 200), 0, len(data))
    require_same(learner, lambda row: learner.predict(row[None]))
    buffer = MDPDataset(
        data.observations, data.actions, data.rewards, data.terminals, data.timeouts
    )
    steps = [
        buffer.transition_picker(episode, index)
        for episode in buffer.episodes
        for index in range(episode.transition_count)
    ]
    assert not any(step.terminal for step in steps)
    kept = data.next_observations[~data.timeouts]
    np.testing.assert_array_equal([step.next_observation for step in steps], kept)


def _minari(data: diaggym.Dataset) -> None:
    import minari

    stored = minari.load_dataset("diaggym/noisy-optimal-v0")
    for episode, trajectory in zip(stored, data.trajectories(), strict=True):
        arrays = {
            "observations": episode.observations[:-1],
            "actions": episode.actions,
            "rewards": episode.rewards,
            "next_observations": episode.observations[1:],
            "terminals": episode.terminations,
            "timeouts": episode.truncations,
            "durations": episode.infos["duration"][1:],
            "propensities": episode.infos["propensity"][1:],
        }
        np.testing.assert_equal(arrays, dict(trajectory))
    assert stored.observation_space == data.observation_space
    assert stored.recover_environment().unwrapped.reward == data.reward_signal
    model = diaggym.load_model("Workup")
    env = minari.DataCollector(gym.make("diaggym/Diagnosis-v0", model=model, max_episode_steps=1))
    env.reset(seed=0)
    env.step(0)
    env.create_dataset("diaggym/workup-v0")
    assert minari.load_dataset("diaggym/workup-v0").recover_environment().unwrapped.model == model
