"""The `make_env` that an agent is given: Gymnasium's makers, for environments that are metered."""

from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from diaggym import Population
from diaggym.toolkit import EPISODE_STEPS, DiagnosisVectorEnv, whole_number
from diaggym_bench import tracks
from diaggym_bench.runs.metering import counters, environments, rules

_VECTOR_ARGUMENTS = {"vectorization_mode", "vector_kwargs", "wrappers", "autoreset_mode"}


class MakeEnv:
    """`make_env(**arguments)` is `gym.make` on the scenario, and with `num_envs` `gym.make_vec`.

    `track` is the name of the track, for an agent that enters several.
    """

    def __init__(
        self,
        task: tracks.Task,
        seed: int,
        folder: str,
        track: str = "assisted",
        keeps_last_steps: bool = True,
    ) -> None:
        self.track = track
        self._folder = folder
        self._task = task
        counters.shared.clear()  # the files of earlier runs
        rules.write_setup(folder, rules.RunSetup(task, tracks.find(track), seed, keeps_last_steps))

    def __call__(
        self, num_envs: int | None = None, **arguments: Any
    ) -> gym.Env | gym.vector.VectorEnv:
        track = tracks.find(self.track)
        prefix = f"{environments.__name__}:{'Recorded' if track.single_trajectory else 'Metered'}"
        name = "Diagnosis"
        source = "model"
        if isinstance(self._task, Population):
            name = "Population"
            source = "population"
            prefix += name
        spec = EnvSpec(
            f"diaggym/{name}-v0",
            entry_point=f"{prefix}Env",
            vector_entry_point=f"{prefix}VectorEnv",
            max_episode_steps=None if track.single_trajectory else EPISODE_STEPS,
        )
        count = 1 if num_envs is None else whole_number("num_envs", num_envs, 1)
        if track.single_trajectory and count > 1:
            rules.refuse(self._folder, f"{environments.ONE_ENVIRONMENT}, not num_envs={count}")
        if arguments.get("max_episode_steps") is not None:
            limit = whole_number("max_episode_steps", arguments["max_episode_steps"], -1)
            arguments["max_episode_steps"] = limit
            if track.single_trajectory and limit != -1:
                rules.refuse(self._folder, f"has no time limit, so no max_episode_steps={limit}")
        if track.observation != "belief":
            arguments.setdefault("observation", track.observation)
        arguments = {source: self._task, **arguments, "folder": self._folder}
        if num_envs is None and _VECTOR_ARGUMENTS.isdisjoint(arguments):
            return gym.make(spec, **arguments)
        env = gym.make_vec(spec, count, **_for_vectorizer(arguments))
        if not isinstance(env.unwrapped, DiagnosisVectorEnv):
            env.action_space.seed(int(environments.new_rng(self._folder).integers(2**31)))
        return env


def _for_vectorizer(arguments: dict[str, Any]) -> dict[str, Any]:
    """Gymnasium's vectorizers take what the compiled environment cannot, and in another place."""
    mode = arguments.pop("vectorization_mode", None)
    if mode is None and (arguments.get("wrappers") or arguments.get("vector_kwargs")):
        mode = "sync"
    if getattr(mode, "value", mode) in ("sync", "async") and "autoreset_mode" in arguments:
        moved = {"autoreset_mode": arguments.pop("autoreset_mode")}
        arguments["vector_kwargs"] = moved | (arguments.get("vector_kwargs") or {})
    return arguments | {"vectorization_mode": mode}
