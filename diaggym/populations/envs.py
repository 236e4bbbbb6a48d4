"""`diaggym/Population-v0`: DiagGym's task, with a new model in each episode."""

import operator
from collections.abc import Sequence
from typing import Any, NoReturn

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

from diaggym.base.errors import InputError
from diaggym.base.validation import shown
from diaggym.envs import common
from diaggym.envs.queues import Queues
from diaggym.envs.single import DiagnosisEnv
from diaggym.envs.vector import DiagnosisVectorEnv
from diaggym.model import stand_ins
from diaggym.model.loading import is_field
from diaggym.model.parameters import Model
from diaggym.populations.population import Population, PopulationSource, draw_model, load_population
from diaggym.populations.queues import PopulationQueues, population_space


class _PopulationAttributes(common.EnvAttributes):
    """What both environments say of their population."""

    _source_name = "population"
    metadata: dict[str, Any]

    def _load(self, source: PopulationSource, context: bool, overrides: dict[str, object]) -> None:
        if not isinstance(context, bool | np.bool_):
            raise InputError(f"context must be True or False, not {shown(context)}")
        if "model" in overrides:
            raise InputError(
                "diaggym/Population-v0 takes population=, not model=. To run one model, use "
                "reset(options={'model': model})"
            )
        with common.unknown_keywords(overrides):
            self._population = load_population(source, **overrides)
        self._shows_context = bool(context)
        # Unlike an attribute, this is passed on by Gymnasium's vectorizers.
        self.metadata = self.metadata | {"context_names": self.context_names}

    @property
    def population(self) -> Population:
        return self._population

    @population.setter
    def population(self, _: Population) -> None:
        self._refuse_change("population")

    @property
    def context_names(self) -> tuple[str, ...]:
        return self._population.context_names if self._shows_context else ()

    @property
    def running_model(self) -> None:
        """No one model. An error here would end the process of a vectorizer's worker."""

    @property
    def context(self) -> bool:
        return self._shows_context

    @context.setter
    def context(self, _: bool) -> None:
        self._refuse_change("context")

    def _refuse_change(self, name: str) -> NoReturn:
        if name == "model":
            raise AttributeError("to set the model, use reset(options={'model': ...})")
        common.refuse_change(name, "diaggym/Population-v0")

    def _source_fields(self) -> dict[str, Any]:
        return self._population.to_dict()

    def _chosen_start(
        self, model: Model | None, options: dict[str, Any], allowed: tuple[str, ...]
    ) -> np.ndarray | None:
        if model is None and options.get("state") is not None:
            raise InputError("options['state'] needs one options['model'], whose state it is")
        return common.start_states(model or self._population._widest, options, allowed)


class PopulationEnv(_PopulationAttributes, DiagnosisEnv):
    """DiagGym's task with a model that is drawn from a population at each reset.

    Within an episode, the actions, transitions and rewards are those of `diaggym/Diagnosis-v0` with
    that model: see `diaggym.envs.single.DiagnosisEnv`. Make it as `diaggym/Population-v0`.

    An observation is the usual one, (x, k, p) in the paper's model, followed by the *context*: the
    numbers that were drawn, unscaled. In the observation space, x and k have the highest bounds of
    any model, and the context has the population's ranges.

    Args:
        population: a name in `diaggym.POPULATIONS`, or anything else that
            `diaggym.load_population` takes.
        reward: "expected", "realized" or "shaped".
        render_mode: None, "ansi" for text, or "rgb_array" for a picture.
        context: whether an observation ends with the context.
        observation: "belief", or "results" to show the latest result in the place of p.
        **overrides: new numbers or ranges for fields of the population.

    Attributes:
        population: the `diaggym.Population`.
        context_names: the names of the entries that follow the usual observation. They are in
            `metadata["context_names"]` too.
        model: the `diaggym.Model` of the present episode.

    Raises:
        ValueError: if an argument is wrong.

    Example:
        >>> import gymnasium as gym
        >>> import diaggym
        >>> env = gym.make("diaggym/Population-v0", population="Table1")
        >>> observation, info = env.reset(seed=0)
        >>> observation.shape
        (17,)
        >>> observation, info = env.reset(options={"model": "FiveTests"})
        >>> env.unwrapped.context_names[1], float(observation[3 + 1])
        ('true_negative_value', 135.0)
    """

    def __init__(
        self,
        population: PopulationSource = "Table1",
        reward: str = "expected",
        render_mode: str | None = None,
        *,
        context: bool = True,
        observation: str = "belief",
        **overrides: object,
    ) -> None:
        self._load(population, context, overrides)
        super().__init__(self._population._widest, reward, render_mode, observation=observation)
        self.observation_space = population_space(self._population, observation, context)
        self._use(self.model)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start an episode with a new model.

        Args:
            seed: of the random generator, which also draws the models. With None it goes on.
            options: "model" is the model for this episode, in the place of a drawn one. It must be
                one that the population could draw. With it, "state" is the (x, k, p) to start in.

        Returns:
            The float32 observation (entries,), and an info with a "duration" of 0.

        Raises:
            ValueError: if an option is unknown or wrong.
        """
        options = options or {}
        population = self._population
        model = None if options.get("model") is None else population._member(options["model"])
        start = self._chosen_start(model, options, allowed=("model", "state"))
        common.require_one_state(start)
        gym.Env.reset(self, seed=operator.index(seed) if isinstance(seed, np.integer) else seed)
        self._use(model or draw_model(population, self.np_random))
        observation, info = super().reset(options={"state": start})
        return np.concatenate([observation, self._context]), info

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Test for one tick, or declare.

        Args:
            action: an integer of the action space.

        Returns:
            As `DiagnosisEnv.step`, with the context at the end of the observation.

        Raises:
            ValueError: if the action is not in the action space.
        """
        observation, reward, terminated, truncated, info = DiagnosisEnv.step(self, action)
        return np.concatenate([observation, self._context]), reward, terminated, truncated, info

    def _use(self, model: Model) -> None:
        population = self._population
        self._queues = Queues(model, 1, self._queues.reward, self._queues.observation)
        numbers = population._numbers_of(model).clip(population._low, population._high)
        self._context = numbers[: len(self.context_names)].astype(np.float32)


class PopulationVectorEnv(_PopulationAttributes, DiagnosisVectorEnv):
    """Sub-environments that each have their own model, all stepped by one compiled kernel.

    `gymnasium.make_vec("diaggym/Population-v0", num_envs)` makes it. Each sub-environment is as
    `diaggym.populations.envs.PopulationEnv` specifies, and draws a new model whenever it is reset,
    also automatically. `get_attr("model")` gives the models that run now.

    Args:
        num_envs: the number of sub-environments.
        population: a name in `diaggym.POPULATIONS`, or anything else that
            `diaggym.load_population` takes.
        reward: "expected", "realized" or "shaped".
        max_episode_steps: after so many steps an episode is truncated; None or -1 for never.
            `make_vec` gives 1,000.
        autoreset_mode: Gymnasium's `NEXT_STEP`, `SAME_STEP` or `DISABLED`.
        render_mode: None, "ansi" or "rgb_array".
        context: whether an observation ends with the context.
        observation: "belief", or "results" to show the latest result in the place of p.
        disable_env_checker: has no effect. It is taken because `gymnasium.make` takes it.
        **overrides: new numbers or ranges for fields of the population.

    Raises:
        ValueError: if an argument is wrong.

    Example:
        >>> import gymnasium as gym
        >>> import diaggym
        >>> envs = gym.make_vec("diaggym/Population-v0", 256)
        >>> observations, _ = envs.reset(seed=0)
        >>> observations.shape, len(set(envs.get_attr("model")))
        ((256, 17), 256)
    """

    _queues: PopulationQueues

    def __init__(
        self,
        num_envs: int = 1,
        population: PopulationSource = "Table1",
        reward: str = "expected",
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        *,
        context: bool = True,
        observation: str = "belief",
        disable_env_checker: bool | None = None,
        **overrides: object,
    ) -> None:
        self._load(population, context, overrides)
        widest = self._population._widest
        super().__init__(
            num_envs,
            widest,
            reward,
            max_episode_steps,
            autoreset_mode,
            render_mode,
            observation=observation,
        )

    @property
    def model(self) -> Model:
        """Raises `AttributeError`: see `get_attr`."""
        raise AttributeError("each sub-environment has its own model: use get_attr('model')")

    @model.setter
    def model(self, _: Model) -> None:
        self._refuse_change("model")

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start an episode with a new model in every sub-environment, or in some.

        Args:
            seed: one number for all, or a list with a number or None for each.
            options: "model" is one model for all, or a list with a model for each or None to draw
                one. Each must be one that the population could draw, and lasts for one episode.
                With one model, "state" is the state to start in, or one for each. "reset_mask" has
                a boolean for each sub-environment, and resets only those that are True.

        Returns:
            The observations (num_envs, entries), and an info with a "duration" of 0 for each.

        Raises:
            ValueError: if the seeds or an option are wrong.
            gymnasium.error.ResetNeeded: if the first reset leaves out a sub-environment.
        """
        self._queues.next_models = self._chosen_models((options or {}).get("model"))
        try:
            return super().reset(seed=seed, options=options)
        finally:
            self._queues.next_models = None

    def call(self, name: str, *arguments: object, **keywords: object) -> tuple[Any, ...]:
        """Call a method or read an attribute, as `gymnasium.vector.SyncVectorEnv.call` does.

        Args:
            name: of the method or attribute.
            *arguments: for a method.
            **keywords: for a method.

        Returns:
            What each sub-environment would answer as a single environment.

        Raises:
            ValueError: for "step" and "reset".
        """
        if name != "model" and not is_field(name):
            return super().call(name, *arguments, **keywords)
        models = tuple(map(self._queues.model_of, range(self.num_envs)))
        return models if name == "model" else tuple(stand_ins.value_of(name, m) for m in models)

    def _new_queues(self, model: Model, reward: str, observation: str) -> Queues:
        return PopulationQueues(
            self._population, self.num_envs, reward, observation, self._shows_context
        )

    def _chosen_models(self, given: Any) -> list[Model | None] | None:
        if given is None:
            return None
        if not isinstance(given, list | tuple | np.ndarray):
            return [self._population._member(given)] * self.num_envs
        if len(given) != self.num_envs:
            raise InputError(f"expected one model or {self.num_envs}, not {len(given)}")
        return [None if each is None else self._population._member(each) for each in given]

    def _start_states(self, options: dict[str, Any]) -> np.ndarray | None:
        models = set(self._queues.next_models or [None])
        model = models.pop() if len(models) == 1 else None
        return self._chosen_start(model, options, allowed=("model", "state", "reset_mask"))
