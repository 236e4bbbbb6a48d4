"""The way in for `diaggym_agents` and `diaggym_bench`, beside the public names of `diaggym`.

These names are not public: they change with the packages that use them.
"""

from diaggym.base import usage, validation
from diaggym.base.compiler import silence_compilation
from diaggym.base.errors import HasMemoryError, InputError, RowError, suggestion
from diaggym.base.formulas import information_value, posterior, result_probability
from diaggym.base.global_rng import GlobalStates
from diaggym.base.jit import kernel
from diaggym.base.moved import Aliases, alias_modules, forward_to
from diaggym.base.output import printable, write_atomically
from diaggym.base.progress import progress_bar, reporting
from diaggym.base.row_index import first_rows
from diaggym.base.types import BatchPolicy, PolicyLike
from diaggym.base.usage import SharedCounts
from diaggym.base.validation import shown, whole_number
from diaggym.datasets.collection import with_epsilon
from diaggym.envs import EPISODE_STEPS
from diaggym.envs.queues import SIGNALS
from diaggym.envs.single import DiagnosisEnv
from diaggym.envs.vector import DiagnosisVectorEnv
from diaggym.model.loading import (
    ModelSource,
    locate,
    population_name,
    scenario_name,
    scenario_path,
    with_tests,
)
from diaggym.model.parameters import (
    declaration_value,
    is_papers_model,
    look_up_tests,
    most_tests,
    payoffs,
    stakes,
    tabulate_tests,
    tabulate_waiting_cost,
    uniformization_rate,
    waiting_cost,
)
from diaggym.model.scenario_files import decode_text, has_range, plain_keys, read_fields
from diaggym.pathway import layout
from diaggym.pathway.graph import Pathway, build_pathway, node_rows
from diaggym.pathway.node_lookup import snap_to_nodes
from diaggym.pathway.observations import (
    Chooser,
    act_on_each,
    action_masks,
    effective_actions,
    observation_space,
)
from diaggym.policies.adapters import innermost, is_per_observation
from diaggym.policies.audit import audit_encoded_policy, wrapped_sub_envs
from diaggym.policies.calling import is_policy
from diaggym.policies.checked import CheckedPolicy
from diaggym.policies.determinism import DeterminismCheck
from diaggym.policies.encoded import EncodedPolicy
from diaggym.policies.rules import apply_rule
from diaggym.populations.envs import PopulationEnv, PopulationVectorEnv
from diaggym.populations.population import draw_model
from diaggym.scoring.decisions import score_log
from diaggym.scoring.evaluation import ExactEvaluation, evaluate_exactly
from diaggym.scoring.losses import decision_losses, score_of_loss
from diaggym.scoring.regret import MISTAKES, headroom
from diaggym.scoring.simulation import Simulation, default_num_envs, simulate_in
from diaggym.scoring.trajectory import check_rows
from diaggym.solver.multi.engine import count_states
from diaggym.solver.single.q_values import NodeValues
from diaggym.solver.single.reachable import MAX_SCORED_STATES
from diaggym.solver.single.value_function import best_declaration
from diaggym.solver.solution import intervals_at, optimum
from diaggym.solver.uncongested import ListedOrder, PricedByQueue, priced_threshold, upper_bound
