"""Turn what a user passes as a policy into a checked `BatchPolicy`.

Start with `checked.py`. It calls the policy through `calling.py`, and `outputs.py` reads the
answer. All inspection of wrappers and of other libraries' objects is in `audit/`.
"""

from diaggym.base.global_rng import GlobalStates as GlobalStates
from diaggym.policies.audit.wrapper_classes import wrapped_sub_envs as wrapped_sub_envs
from diaggym.policies.calling import is_policy as is_policy
from diaggym.policies.checked import CheckedPolicy as CheckedPolicy

__all__: list[str] = []
