"""Take any library's policy as it acts, and check what it answers."""

from diaggym.policies.calling import is_policy as is_policy
from diaggym.policies.checked import CheckedPolicy as CheckedPolicy
from diaggym.policies.layers import wrapped_sub_envs as wrapped_sub_envs
from diaggym.policies.randomness import GlobalStates as GlobalStates

__all__: list[str] = []
