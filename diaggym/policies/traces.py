"""Compare the traces that training leaves in a Stable-Baselines3 model with the stack it has now.

`_last_obs` is what the network saw last, but `load(env=...)` and `set_env` clear it.
`_last_original_obs` stays. An on-policy model has it only if it learned behind a `VecNormalize`.
An off-policy model always has it, and it is from before any such normalising. A model that is
neither, such as ARS, keeps both from its first reset.
"""

from typing import Any

import numpy as np

from diaggym.base.errors import InputError
from diaggym.pathway.observations import action_masks
from diaggym.policies.fit import WRAP_IT, Task
from diaggym.policies.stacks import Stack

ALGORITHMS = "stable_baselines3.common.base_class"
_RELOAD = "load it with env=VecNormalize.load(...), from the statistics that were saved with it"
_LEAST_SHARE = 0.9  # of the model's steps, that the statistics of a normaliser must have seen


def doubt_about_training(agent: Any, stack: Stack, task: Task) -> str | None:
    """Raise if the model learned from other observations than the stack shows.

    If that cannot be told, say why.
    """
    if not hasattr(agent, "num_timesteps"):
        return _doubt_about_a_part(stack)
    if not _has_learned(agent):
        return None
    seen, original = _last_seen(agent), agent._last_original_obs
    on_policy = not _is_off_policy(agent)
    if stack.normalizes:
        if on_policy and agent.num_timesteps and original is None:
            raise InputError("the model learned without VecNormalize, but has one now: remove it")
        latest = None if _keeps_first_reset(agent) else seen
        return _doubt_about_statistics(agent, latest, stack, task)
    trace = original if seen is None else seen
    if trace is not None and _was_changed(trace, agent, task):
        raise InputError(
            f"the model learned from changed observations, such as {_rounded(trace[0])}. If "
            f"VecNormalize changed them, {_RELOAD}. Otherwise {WRAP_IT}"
        )
    if agent._last_obs is not None:
        return None
    if any(_scaled_rewards_only(each, agent) for each in stack.normalizers):
        return None
    if on_policy and seen is None and original is not None and not stack.normalizers:
        raise InputError(
            f"the model learned behind a VecNormalize, but has none now: {_RELOAD}. If that "
            "scaled only the rewards, load the model with force_reset=False, which shows it"
        )
    return (
        "the model was given its environment or its weights after training, so nothing shows "
        "whether it learned behind VecNormalize or other wrappers. It is scored as it acts now. "
        "To have that checked, load it with force_reset=False"
    )


def expects_changed_observations(agent: Any, task: Task) -> bool:
    if agent.observation_space.shape != task.space.shape:
        return False
    if (normalizer := agent.get_vec_normalize_env()) is not None:
        return normalizer.norm_obs and normalizer.obs_rms.mean.any()
    if (seen := _last_seen(agent)) is not None:
        return _was_changed(seen, agent, task)
    return not _is_off_policy(agent) and agent._last_original_obs is not None


def _is_off_policy(agent: Any) -> bool:
    return hasattr(agent, "replay_buffer")


def _keeps_first_reset(agent: Any) -> bool:
    return not (_is_off_policy(agent) or hasattr(agent, "rollout_buffer"))


def _was_changed(trace: np.ndarray, agent: Any, task: Task) -> bool:
    """The first observation is normalised to about 0, which would pass for a plain one."""
    if _keeps_first_reset(agent) and agent._last_original_obs is not None:
        return not np.array_equal(trace, agent._last_original_obs)
    return not _are_plain(trace, task, 1e-6)


def _doubt_about_a_part(stack: Stack) -> str | None:
    if any(each.norm_obs and each.obs_rms.count > 2 * each.num_envs for each in stack.normalizers):
        return None
    return (
        "the network came without its model, so nothing shows whether it learned behind "
        "VecNormalize or other wrappers. To have that checked, pass the whole model"
    )


def learned_without_masks(agent: Any, stack: Stack, task: Task) -> bool:
    """Whether the latest rollout barred nothing, where the scorer would."""
    rollout: Any = getattr(agent, "rollout_buffer", None)
    if not getattr(rollout, "full", False) or not np.all(getattr(rollout, "action_masks", False)):
        return False
    rows = rollout.observations.reshape(-1, len(task.space.low))
    for normalizer in reversed(stack.normalizers):
        rows = normalizer.unnormalize_obs(rows)
    rows = np.where(task.counts, np.rint(rows), rows).clip(task.space.low, task.space.high)
    return not action_masks(task.model, rows).all()


def _has_learned(agent: Any) -> bool:
    """`set_parameters` brings an optimiser's state, but no steps."""
    optimizer = getattr(agent.policy, "optimizer", None)
    return bool(agent.num_timesteps or getattr(optimizer, "state", None))


def _last_seen(agent: Any) -> np.ndarray | None:
    rollout = getattr(agent, "rollout_buffer", None)
    if agent._last_obs is None and getattr(rollout, "full", False):
        rows = rollout.observations  # type: ignore[union-attr]
        return rows.reshape(-1, rows.shape[-1])
    return agent._last_obs


def _doubt_about_statistics(agent: Any, seen: Any, stack: Stack, task: Task) -> str | None:
    scalers = [each for each in stack.normalizers if each.norm_obs]
    fewest = min(scalers, key=lambda each: each.obs_rms.count)
    count, is_set_by_hand = fewest.obs_rms.count, fewest.obs_rms.mean.any()
    if seen is not None:
        rows = seen
        for scaler in reversed(scalers):
            rows = np.where(np.abs(rows) < scaler.clip_obs, scaler.unnormalize_obs(rows), np.nan)
        if _are_plain(rows, task, 1e-3):
            return None
        if _are_plain(seen, task, 1e-6) and _cannot_be_normalised(seen, fewest.clip_obs, task):
            raise InputError("the model learned without VecNormalize, but has one now: remove it")
        # Statistics that went on explain a mismatch, and so does the one step before a callback.
        went_on = abs(count - agent.num_timesteps) > 1.5 * len(seen)
        if not went_on and not _are_plain(rows, task, 1e-3 + 20 * len(seen) / count):
            return f"the model last saw what its VecNormalize cannot have shown: {_RELOAD}"
    if any(each.observation_space != agent.observation_space for each in scalers):
        return f"the statistics of the model's VecNormalize are from another scenario: {_RELOAD}"
    if count >= max(_LEAST_SHARE * agent.num_timesteps, 2 * fewest.num_envs):
        return None
    cause = (
        f"the model learned for {agent.num_timesteps:,} steps, but the statistics of its "
        f"VecNormalize are from {count:,.0f} observations"
    )
    if count < 2 * fewest.num_envs and (count >= 1 or not is_set_by_hand):
        raise InputError(f"{cause}: {_RELOAD}")
    return f"{cause}. Unless it learned with these, {_RELOAD}"


def _cannot_be_normalised(plain: np.ndarray, clip: float, task: Task) -> bool:
    """The very first observations are normalised to about 0, which looks plain too."""
    has_a_queue = (plain[:, 0] >= 1) & (plain[:, 0] != clip)
    return bool((has_a_queue | (plain[:, 2] == np.float32(task.model.base_rate))).any())


def _scaled_rewards_only(normalizer: Any, agent: Any) -> bool:
    enough = normalizer.ret_rms.count >= max(_LEAST_SHARE * agent.num_timesteps, 1)
    return enough and "obs_rms" not in vars(normalizer)


def _are_plain(rows: np.ndarray, task: Task, tolerance: float) -> bool:
    """Whether a scenario like the task's, with any bounds, could show these. NaN is anything."""
    wrong = np.where(task.counts, np.abs(rows - np.rint(rows)), rows - 1) > tolerance
    return not (wrong | (rows < task.space.low - tolerance)).any()


def _rounded(row: np.ndarray) -> list[float]:
    return np.round(row.astype(np.float64), 3).tolist()
