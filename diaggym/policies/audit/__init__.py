"""Inspect wrappers and other libraries' objects, so that a policy is scored as it was trained.

`audit_policy` is the way in. It refuses, warns, or says what the scorer must repeat.

- The policy: `stable_baselines` finds a model's environment, `training_state` reads what training
  left in the model, and `object_graph` finds what a function refers to, for `input_monitor` and
  `rng_monitor`. `scenario_env` covers a policy without an environment of its own.
- An environment: `wrappers` sums up its `wrapper_chain`. Where a wrapper is unknown, `probing`
  steps an `env_copy` over a `probe_env`, in other processes through `remote_calls`.

"Plain" observations and actions are those of a DiagGym environment without wrappers.
"""

from diaggym.policies.audit.policy import PolicyAudit as PolicyAudit
from diaggym.policies.audit.policy import audit_policy as audit_policy
from diaggym.policies.audit.rng_monitor import RngMonitor as RngMonitor
from diaggym.policies.audit.task import ScoringTask as ScoringTask

__all__: list[str] = []
