"""Compare what training left in a Stable-Baselines3 model with the wrappers that it has now.

`_last_obs` is what the network saw last, but `load(env=...)` and `set_env` clear it.
`_last_original_obs` stays. An on-policy model has it only if it learned behind a `VecNormalize`.
An off-policy model always has it, and it is from before any such normalising. A model that is
neither, such as ARS, keeps both from its first reset.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeAlias, TypeGuard, cast

import numpy as np

from diaggym.base.errors import InputError
from diaggym.base.optional_libraries import is_instance
from diaggym.pathway import layout
from diaggym.pathway.observations import action_masks, observation_space
from diaggym.policies.audit.task import USE_A_FUNCTION, ScoringTask
from diaggym.policies.audit.wrappers import WrapperAudit

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.buffers import RolloutBuffer
    from stable_baselines3.common.policies import BaseModel
    from stable_baselines3.common.running_mean_std import RunningMeanStd
    from stable_baselines3.common.vec_env import VecNormalize

    Agent: TypeAlias = BaseAlgorithm | BaseModel  # a whole model, or a network that has none

ALGORITHM_MODULE = "stable_baselines3.common.base_class"
_RELOAD = "load it with env=VecNormalize.load(...), from the statistics that were saved with it"
_REMOVE_NORMALIZER = "the model learned without VecNormalize, but has one now: remove it"
_LEAST_SHARE = 0.9  # of the model's steps, that the statistics of a normaliser must have seen


def is_algorithm(value: object) -> TypeGuard[BaseAlgorithm]:
    return is_instance(value, ALGORITHM_MODULE, "BaseAlgorithm")


def check_training(agent: Agent, wrappers: WrapperAudit, task: ScoringTask) -> str | None:
    """Raise if the model learned from other observations than the wrappers show.

    Returns:
        The text of a warning if that cannot be told, and otherwise None.
    """
    if not is_algorithm(agent):
        return _check_lone_network(wrappers)
    if not _has_learned(agent):
        return None
    last = _last_observations(agent)
    original = cast("np.ndarray | None", agent._last_original_obs)
    on_policy = not _is_off_policy(agent)
    if wrappers.normalizes:
        if on_policy and agent.num_timesteps and original is None:
            raise InputError(_REMOVE_NORMALIZER)
        return _check_statistics(agent, None if _keeps_first_reset(agent) else last, wrappers, task)
    rows = original if last is None else last
    if rows is not None and _were_changed(rows, agent, task):
        example = rows[0].astype(np.float64).round(3).tolist()
        raise InputError(
            f"the model learned from changed observations, such as {example}. If "
            f"VecNormalize changed them, {_RELOAD}. Otherwise {USE_A_FUNCTION}"
        )
    if agent._last_obs is not None:
        return None
    if any(_scaled_rewards_only(each, agent) for each in wrappers.normalizers):
        return None
    if on_policy and last is None and original is not None and not wrappers.normalizers:
        raise InputError(
            f"the model learned behind a VecNormalize, but has none now: {_RELOAD}. If that "
            "scaled only the rewards, load the model with force_reset=False, which shows it"
        )
    return (
        "the model was given its environment or its weights after training, so nothing shows "
        "whether it learned behind VecNormalize or other wrappers. It is scored as it acts now. "
        "To have that checked, load it with force_reset=False"
    )


def expects_changed_observations(agent: BaseAlgorithm, task: ScoringTask) -> bool:
    """Whether the model takes observations of the task's shape, but learned from changed ones."""
    if agent.observation_space.shape != task.space.shape:
        return False
    if (normalizer := agent.get_vec_normalize_env()) is not None:
        return normalizer.norm_obs and bool(_statistics(normalizer).mean.any())
    if (last := _last_observations(agent)) is not None:
        return _were_changed(last, agent, task)
    return not _is_off_policy(agent) and agent._last_original_obs is not None


def learned_without_masks(agent: Agent, wrappers: WrapperAudit, task: ScoringTask) -> bool:
    """Whether the latest rollout masked no action, where the scorer would have."""
    rollout = _full_rollout(agent)
    if rollout is None or not np.all(getattr(rollout, "action_masks", False)):
        return False
    rows = rollout.observations.reshape(-1, len(task.space.low))
    for normalizer in reversed(wrappers.normalizers):
        rows = np.asarray(normalizer.unnormalize_obs(rows))
    # The models of a population fill up at different lengths, and none later than the widest.
    model = next((env.model for env in wrappers.base_envs if env.population), task.model)
    space = observation_space(model, task.observation)
    rows = rows[:, : task.plain_width]
    rows = np.where(task.integer_columns, np.rint(rows), rows).clip(space.low, space.high)
    return not action_masks(model, rows).all()


def _check_lone_network(wrappers: WrapperAudit) -> str | None:
    """Only a normaliser that has been in use shows what a network without its model saw."""
    for normalizer in wrappers.normalizers:
        if normalizer.norm_obs and _statistics(normalizer).count > 2 * normalizer.num_envs:
            return None
    return (
        "the network came without its model, so nothing shows whether it learned behind "
        "VecNormalize or other wrappers. To have that checked, pass the whole model"
    )


def _check_statistics(
    agent: BaseAlgorithm, last: np.ndarray | None, wrappers: WrapperAudit, task: ScoringTask
) -> str | None:
    """As `check_training`, for whether the normalisers hold the statistics it learned with."""
    normalizers = [each for each in wrappers.normalizers if each.norm_obs]
    least_used = min(normalizers, key=lambda each: _statistics(each).count)
    count = _statistics(least_used).count
    if last is not None:
        rows = last
        for each in reversed(normalizers):  # a clipped entry cannot be restored
            unnormalized = np.asarray(each.unnormalize_obs(rows))
            rows = np.where(np.abs(rows) < each.clip_obs, unnormalized, np.nan)
        if _are_plain(rows, task, 1e-3):
            return None
        if _are_plain(last, task, 1e-6) and _cannot_be_normalized(last, least_used.clip_obs, task):
            raise InputError(_REMOVE_NORMALIZER)
        # Later updates of the statistics explain a mismatch, as does the step before a callback.
        was_updated = abs(count - agent.num_timesteps) > 1.5 * len(last)
        if not was_updated and not _are_plain(rows, task, 1e-3 + 20 * len(last) / count):
            return f"the model last saw what its VecNormalize cannot have shown: {_RELOAD}"
    if any(each.observation_space != agent.observation_space for each in normalizers):
        return f"the statistics of the model's VecNormalize are from another scenario: {_RELOAD}"
    if count >= max(_LEAST_SHARE * agent.num_timesteps, 2 * least_used.num_envs):
        return None
    cause = (
        f"the model learned for {agent.num_timesteps:,} steps, but the statistics of its "
        f"VecNormalize are from {count:,.0f} observations"
    )
    is_set_by_hand = count < 1 and _statistics(least_used).mean.any()
    if count < 2 * least_used.num_envs and not is_set_by_hand:
        raise InputError(f"{cause}: {_RELOAD}")
    return f"{cause}. Unless it learned with these, {_RELOAD}"


def _is_off_policy(agent: BaseAlgorithm) -> bool:
    return hasattr(agent, "replay_buffer")


def _keeps_first_reset(agent: BaseAlgorithm) -> bool:
    return not (_is_off_policy(agent) or hasattr(agent, "rollout_buffer"))


def _has_learned(agent: BaseAlgorithm) -> bool:
    """`set_parameters` brings an optimiser's state, but no steps."""
    optimizer = getattr(agent.policy, "optimizer", None)
    return bool(agent.num_timesteps or getattr(optimizer, "state", None))


def _full_rollout(agent: Agent) -> RolloutBuffer | None:
    rollout = getattr(agent, "rollout_buffer", None)
    return rollout if getattr(rollout, "full", False) else None


def _last_observations(agent: BaseAlgorithm) -> np.ndarray | None:
    """What the network was given last, from the rollout buffer if `_last_obs` has been cleared."""
    if agent._last_obs is None and (rollout := _full_rollout(agent)) is not None:
        return rollout.observations.reshape(-1, rollout.observations.shape[-1])
    return cast("np.ndarray | None", agent._last_obs)


def _statistics(normalizer: VecNormalize) -> RunningMeanStd:
    return cast("RunningMeanStd", normalizer.obs_rms)  # a dictionary only for `Dict` spaces


def _scaled_rewards_only(normalizer: VecNormalize, agent: BaseAlgorithm) -> bool:
    covers_training = normalizer.ret_rms.count >= max(_LEAST_SHARE * agent.num_timesteps, 1)
    return covers_training and "obs_rms" not in vars(normalizer)


def _were_changed(rows: np.ndarray, agent: BaseAlgorithm, task: ScoringTask) -> bool:
    """The first observation is normalised to about 0, which would pass for a plain one."""
    if _keeps_first_reset(agent) and agent._last_original_obs is not None:
        return not np.array_equal(rows, np.asarray(agent._last_original_obs))
    return not _are_plain(rows, task, 1e-6)


def _cannot_be_normalized(rows: np.ndarray, clip: float, task: ScoringTask) -> bool:
    """Whether rows that look plain really are. The first ones are normalised to about 0."""
    has_a_queue = (rows[:, layout.QUEUE] >= 1) & (rows[:, layout.QUEUE] != clip)
    return bool((has_a_queue | (rows[:, layout.BELIEF] == np.float32(task.model.base_rate))).any())


def _are_plain(rows: np.ndarray, task: ScoringTask, tolerance: float) -> bool:
    """Whether a scenario like the task's, with any bounds, could show these. NaN is anything."""
    rows = rows[:, : task.plain_width]
    low = task.space.low[: task.plain_width]
    excess = np.where(task.integer_columns, np.abs(rows - np.rint(rows)), rows - 1)
    return not ((excess > tolerance) | (rows < low - tolerance)).any()
