"""Score a policy exactly, from its stationary distribution."""

from dataclasses import dataclass
from functools import cached_property

from diaggym.base import usage
from diaggym.base.results import ChainDistribution
from diaggym.base.types import PolicyLike
from diaggym.model.loading import ModelSource, load_model
from diaggym.model.parameters import Model
from diaggym.policies.checked import CheckedPolicy
from diaggym.scoring.regret import RegretSplit, headroom, split_visits
from diaggym.solver.engine import engine_for
from diaggym.solver.single.reachable import MAX_SCORED_STATES
from diaggym.solver.solution import optimum


@dataclass(frozen=True)
class Evaluation:
    """The exact long-run metrics of a policy, from `evaluate`.

    Attributes:
        gain: the reward per unit of time.
        regret: the optimal gain less `gain`.
        score: (gain − never-test gain) / (optimal gain − never-test gain). So 1 is optimal, 0 is
            never testing, and a policy that lets the queue overflow can be far below 0. NaN where
            no test pays.
        mean_queue: the customers present on average over time, those in service included.
        mean_time_in_system: from a customer's arrival to their departure, in units of time.
        tests_per_customer: the completed tests.
        positive_accuracy: the share of positive customers who are declared positive. NaN if there
            are none.
        negative_accuracy: the same for negative customers.
    """

    gain: float
    regret: float
    score: float
    mean_queue: float
    mean_time_in_system: float
    tests_per_customer: float
    positive_accuracy: float
    negative_accuracy: float


@usage.counted("evaluate")
def evaluate(policy: PolicyLike, model: ModelSource, *, check: bool = True) -> Evaluation:
    """Score a policy exactly, without sampling.

    The policy is asked about every state that it can reach, and the stationary distribution of
    that Markov chain gives its long-run averages.

    Args:
        policy: a function from float32 observations (n, entries) to actions (n,) or probabilities
            (n, actions). A torch module, or a model of Stable-Baselines3, TorchRL, Tianshou, RLlib
            or d3rlpy, is taken as it is. Wrap one that returns values or logits in `greedy`, and
            one that takes a single observation in `per_observation`.
        model: a scenario's name, id or file, a mapping of fields, a `Model` or an environment.
        check: ask the policy again many times, to be sure that it neither samples nor has memory.
            False is several times quicker, as for a search over the parameters of a rule. A policy
            that samples then gets a wrong score without a warning.

    Returns:
        The gain, regret and score, and the metrics of the queue and of the declarations.

    Raises:
        ValueError: if the policy answers with something else than actions or probabilities, or
            was trained on other observations. Also if it samples or has memory: `simulate` takes
            such a policy.
        TypeError: if `policy` is none of the above.
        ModelError: if the model is wrong.
        TooLargeError: if the model is too large to solve, or the policy reaches too many states.

    Warns:
        UserWarning: if the policy may not act here as it did in training, as after wrappers that
            cannot be checked or with other bounds on x and k.

    Example:
        >>> import numpy as np
        >>> import diaggym
        >>> def one_test_each(observations):
        ...     x, k, p = observations.T
        ...     return np.where(k < 1, 0, np.where(p >= 3 / 7, 1, 2))
        >>> round(diaggym.evaluate(one_test_each, "FiveTests").score, 4)
        0.7826
    """
    return evaluate_if_solvable(policy, model, check).evaluation


@usage.counted("split_regret")
def split_regret(policy: PolicyLike, model: ModelSource) -> RegretSplit:
    """Split a policy's exact regret by kind of mistake and by state.

    The regret is the sum, over states and actions, of how often the policy takes that action there
    times what the action loses against the best one.

    Args:
        policy: a function from float32 observations (n, entries) to actions (n,) or probabilities
            (n, actions), or anything else that `evaluate` takes.
        model: a scenario's name, id or file, a mapping of fields, a `Model` or an environment.

    Returns:
        The regret of each kind, and the states in which it arises.

    Raises:
        ValueError: if the model is wrong or too large, or `evaluate` would refuse the policy.

    Warns:
        UserWarning: if the policy may not act here as it did in training.

    Example:
        >>> import numpy as np
        >>> import diaggym
        >>> split = diaggym.split_regret(lambda rows: np.ones(len(rows), int), "FiveTests")
        >>> round(split.stopping_too_early, 2), split.testing_too_long
        (5.01, 0.0)
    """
    return evaluate_if_solvable(policy, model).split()


class ExactEvaluation:
    """All that follows from a stationary distribution. `metrics` and `visits` need no optimum."""

    def __init__(self, model: Model, distribution: ChainDistribution) -> None:
        self._model = model
        self.metrics = distribution.metrics
        self.visits = distribution.visits

    @cached_property
    def evaluation(self) -> Evaluation:
        model = self._model
        surplus = self.metrics.gain - model.never_test_gain
        if abs(surplus) <= 1e-14 * abs(model.never_test_gain):  # never testing, but for rounding
            surplus = 0.0
        return Evaluation(
            regret=optimum(model).gain - self.metrics.gain,
            score=surplus / headroom(model),
            mean_time_in_system=self.metrics.mean_queue / model.arrival_rate,
            **self.metrics._asdict(),
        )

    def split(self) -> RegretSplit:
        return split_visits(self._model, self.visits())


def evaluate_exactly(
    policy: PolicyLike, source: ModelSource, max_states: int = MAX_SCORED_STATES, check: bool = True
) -> ExactEvaluation:
    """Ask a policy about every state that it can reach, up to `max_states` of them."""
    model = load_model(source)
    if not isinstance(policy, CheckedPolicy):
        policy = CheckedPolicy(policy, model, source=source, check_determinism=check)
    distribution = engine_for(model).stationary_distribution(model, policy, max_states)
    policy.confirm(distribution)
    return ExactEvaluation(model, distribution)


def evaluate_if_solvable(
    policy: PolicyLike, source: ModelSource, check: bool = True
) -> ExactEvaluation:
    """`evaluate_exactly`, but a model that is too large to solve is refused first."""
    model = load_model(source)
    engine_for(model).check_size(model)
    return evaluate_exactly(policy, source, check=check)
