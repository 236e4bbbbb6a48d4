"""Inspect wrappers and other libraries' objects, so that a policy is scored as it was trained.

`audit_policy` is the scorer's way in. It refuses, warns, or says what the scorer must repeat.
`audit_encoded_policy` does so for a policy that learned behind the aids of `diaggym_agents`.
Without a policy, `audit_wrappers` and `wrapped_sub_envs` answer questions about an environment.

- The policy: `stable_baselines` finds a model's environment, `training_state` reads what training
  left in the model, and `object_graph` finds what a function refers to, for `input_monitor` and
  `rng_monitor`. `scenario_env` covers a policy without an environment of its own.
- An environment: `wrappers` sums up its `wrapper_chain`. Where a wrapper is unknown, `probing`
  steps an `env_copy` over a `probe_env`, in other processes through `remote_calls`.

"Plain" observations and actions are those of a DiagGym environment without wrappers.
"""

from diaggym.policies.audit.policy import AuditCache as AuditCache
from diaggym.policies.audit.policy import PolicyAudit as PolicyAudit
from diaggym.policies.audit.policy import audit_encoded_policy as audit_encoded_policy
from diaggym.policies.audit.policy import audit_policy as audit_policy
from diaggym.policies.audit.rng_monitor import RngMonitor as RngMonitor
from diaggym.policies.audit.task import ScoringTask as ScoringTask
from diaggym.policies.audit.wrapper_classes import wrapped_sub_envs as wrapped_sub_envs
from diaggym.policies.audit.wrappers import audit_wrappers as audit_wrappers

__all__: list[str] = []
