"""A function for each recipe, which is given the recipe's variables.

Each compares DiagGym's reading of a trained object with the library's own way to act.
"""

import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
import torch

import diaggym

ID = "diaggym/FiveTests-v0"
LEAST_SCORE = 0.5  # a sign of learning: never testing has 0


def require_same(policy: Any, act: Callable[[np.ndarray], Any], scenario: Any = ID) -> None:
    ours = diaggym.evaluate(policy, scenario)
    theirs = diaggym.evaluate(diaggym.per_observation(act), ID)
    assert abs(ours.gain - theirs.gain) < 1e-4, (ours, theirs)


def require_learned(policy: Any) -> None:
    with warnings.catch_warnings():
        # Seconds of training can leave a real trap, which the exact score takes into account.
        warnings.filterwarnings("ignore", "the policy does not drain a long queue")
        simulated = diaggym.simulate(policy, ID, 64_000)
    for figures in (diaggym.evaluate(policy, ID), simulated):
        assert figures.score > LEAST_SCORE, figures


def require_noticed(policy: Any, env: Any) -> None:
    """A scenario that changes the observations must not pass in silence."""
    try:
        diaggym.evaluate(policy, env)
    except (ValueError, UserWarning) as error:
        assert "environment given as the scenario" in str(error), error  # noqa: PT017
    else:
        raise AssertionError(f"{env} passed in silence")


def stable_baselines(model: Any, **_: Any) -> None:
    require_learned(model)
    scaled = model.env.normalize_obs
    require_same(model, lambda row: model.predict(scaled(row), deterministic=True), model.env)


def cleanrl(actor: Any, envs: Any, **_: Any) -> None:
    require_learned(diaggym.greedy(actor))
    require_same(diaggym.greedy(actor), lambda row: actor(torch.tensor(row)).argmax(), envs)


def torchrl(actor: Any, env: Any, **_: Any) -> None:
    from tensordict import TensorDict
    from tensordict.nn import TensorDictModule, TensorDictSequential
    from torchrl.envs import GymEnv, ObservationNorm, TransformedEnv, check_env_specs
    from torchrl.envs.utils import ExplorationType, set_exploration_type
    from torchrl.modules import EGreedyModule, OneHotCategorical, ProbabilisticActor, QValueActor

    require_learned(actor)
    single = GymEnv(ID)
    for each in (single, GymEnv("diaggym/Menu-v0"), env):
        check_env_specs(each)
    network, spec = torch.nn.Linear(3, 3), single.action_spec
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


def tianshou(policy: Any, algorithm: Any, envs: Any, **_: Any) -> None:
    from tianshou.algorithm.modelfree.reinforce import DiscreteActorPolicy
    from tianshou.env import VectorEnvNormObs
    from tianshou.utils.net.common import Net

    require_learned(policy)
    for each in (policy, algorithm, diaggym.greedy(policy.model)):
        require_same(each, policy.compute_action, envs)
    network = Net(state_shape=3, action_shape=3)
    sampling = DiscreteActorPolicy(actor=network, action_space=policy.action_space)
    require_same(sampling, lambda row: network(row[None])[0].softmax(1))
    sampling.deterministic_eval = True
    require_same(sampling, sampling.compute_action)
    require_noticed(policy, VectorEnvNormObs(envs))


def rllib(module: Any, env: Any, **_: Any) -> None:
    import ray
    from ray.rllib.algorithms.dqn import DQNConfig

    def act(row: np.ndarray) -> Any:
        logits = module.forward_inference({"obs": torch.tensor(row[None])})["action_dist_inputs"]
        return (
            module.get_inference_action_dist_cls().from_logits(logits).to_deterministic().sample()
        )

    require_learned(module)
    require_same(module, act, env)
    spec = DQNConfig().get_rl_module_spec()
    spec.observation_space, spec.action_space = module.observation_space, module.action_space
    values = spec.build()
    require_same(values, lambda row: values.forward_inference({"obs": torch.tensor(row[None])}))
    assert not ray.is_initialized()


def offline(learner: Any, **_: Any) -> None:
    import minari

    require_learned(learner)
    require_same(learner, lambda row: learner.predict(row[None]))
    model = diaggym.load_model("Workup")
    env = minari.DataCollector(gym.make("diaggym/Diagnosis-v0", model=model, max_episode_steps=1))
    env.reset(seed=0)
    env.step(0)
    env.create_dataset("diaggym/workup-v0")
    assert minari.load_dataset("diaggym/workup-v0").recover_environment().unwrapped.model == model
