import copy
import doctest
import functools
import operator
import pickle
import pickletools
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import torch
from torch import nn
from torch.distributions import Categorical

from diaggym import evaluate, greedy, load_model, per_observation, simulate
from diaggym.policies import adapters
from diaggym.toolkit import CheckedPolicy
from diaggym_agents import load_policy
from independent import DATA, ROOT

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.usefixtures("few_rounds")]

NAME = "FiveTests"


def act(observations):
    _, k, p = np.asarray(observations).T
    return np.where(k < 1, 0, np.where(p >= 3 / 7, 1, 2))


def logits(observations):
    return 2 * np.eye(3, dtype=np.float32)[act(observations)] - 1


def probabilities(observations):
    weights = np.exp(logits(observations).astype(np.float64))
    return weights / weights.sum(axis=-1, keepdims=True)


def linear():
    layer = nn.Linear(3, 3)
    weight, bias = [[0, -9, 0], [0, 0, 1], [0, 0, -1.0]], [5, -3 / 7, 3 / 7]
    layer.load_state_dict({"weight": torch.tensor(weight), "bias": torch.tensor(bias)})
    return layer


class Headed(nn.Module):
    def __init__(self, head):
        super().__init__()
        self.body, self.head = linear(), head

    def forward(self, observations):
        assert not torch.is_grad_enabled()
        return self.head(self.body(observations))


class Predicting:
    def __init__(self):
        self.network = nn.Sequential(linear(), nn.Dropout())

    def predict(self, observations, deterministic=False):
        assert deterministic
        return self.network(torch.as_tensor(observations)).argmax(1).numpy()


DETERMINISTIC = {
    "list": lambda o: act(o).tolist(),
    "tuple": lambda o: tuple(act(o)),
    "column": lambda o: act(o)[:, None],
    "squeezed": lambda o: act(o).squeeze(),
    "squeezed one-hot": lambda o: (logits(o) > 0).squeeze(),
    "with logits": lambda o: (act(o), logits(o)),
    "callable before predict": type(
        "Both", (), {"__call__": staticmethod(act), "predict": logits}
    )(),
    "uint8": lambda o: act(o).astype(np.uint8),
    "floats": lambda o: torch.tensor(act(o), dtype=torch.bfloat16, requires_grad=True),
    "one-hot booleans": lambda o: logits(o) > 0,
    "one-hot with an axis": lambda o: (logits(o) > 0).astype(int)[:, None],
    "with no state": lambda o: (act(o), None),
    "with values": lambda o: (act(o), torch.zeros(len(o), 1), np.zeros(len(o))),
    "mapping": lambda o: {"value": 0, "action": act(o)},
    "changes its input": lambda o: (act(o), o.fill(0))[0],
    "predict": SimpleNamespace(predict=act),
    "predict with a network": Predicting(),
    "module": Headed(lambda values: values.argmax(1, keepdim=True)),
    "greedy function": greedy(logits),
    "greedy with masked actions": greedy(lambda o: np.where(logits(o) > 0, 0, -np.inf)),
    "greedy predict": greedy(SimpleNamespace(predict=logits)),
    "greedy module": greedy(linear()),
    "greedy double": greedy(linear().double()),
    "greedy forward": greedy(linear().forward),
    "greedy partial": greedy(functools.partial(linear())),
    "greedy actor-critic": greedy(Headed(lambda values: (values, values[:, 0]))),
    "greedy distribution": greedy(Headed(lambda values: Categorical(logits=values))),
    "one by one": per_observation(lambda o: int(act(o))),
    "one by one, with a state": per_observation(lambda o: (act(o), None)),
    "one by one, with a value": per_observation(lambda o: (int(act(o)), 0.3)),
    "one by one, as a batch": per_observation(lambda o: torch.tensor(act(o[None]))),
    "one by one, in two forms": per_observation(lambda o: act(o) if o[1] else (1.0, 0.0, 0.0)),
    "greedy inside": per_observation(greedy(linear())),
    "greedy outside": greedy(per_observation(lambda o: tuple(logits(o).tolist()))),
}
STOCHASTIC = {
    "distribution": lambda o: Categorical(logits=torch.tensor(logits(o))),
    "with a value": lambda o: (Categorical(torch.tensor(probabilities(o))), torch.zeros(len(o))),
    "half": lambda o: probabilities(o).astype(np.float16),
    "bfloat16": lambda o: torch.tensor(probabilities(o)).bfloat16(),
    "one by one": per_observation(lambda o: Categorical(torch.tensor(probabilities(o)))),
}


@pytest.mark.parametrize("name", DETERMINISTIC)
def test_every_form_of_one_policy_has_its_score(name):
    assert evaluate(DETERMINISTIC[name], NAME).score == pytest.approx(0.7826, abs=1e-4)


def test_simulate_takes_the_same_forms():
    expected = simulate(act, NAME, 16_000)
    for name in ("greedy module", "predict", "one by one"):
        assert simulate(DETERMINISTIC[name], gym.make("diaggym/FiveTests-v0"), 16_000) == expected


@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_batch_as_small_as_an_answer_is_not_misread(count):
    rows = np.array([[1, 1, 0.9], [2, 0, 0.5], [1, 1, 0.1]], np.float32)[:count]
    for name, policy in DETERMINISTIC.items():
        answers = CheckedPolicy(policy, load_model(NAME))(rows)
        chosen = answers if answers.ndim == 1 else answers.argmax(axis=1)
        assert chosen.tolist() == [1, 0, 2][:count], name


@pytest.mark.parametrize("name", STOCHASTIC)
def test_every_form_of_probabilities(name):
    rows = np.array([[1, 1, 0.9], [2, 0, 0.5], [1, 1, 0.1]], np.float32)
    answers = CheckedPolicy(STOCHASTIC[name], load_model(NAME))(rows)
    np.testing.assert_allclose(answers, probabilities(rows), atol=4e-3)
    np.testing.assert_allclose(answers.sum(axis=1), 1, atol=1e-12)


def test_a_module_is_scored_in_eval_mode_and_left_as_it_was():
    torch.manual_seed(0)
    network = nn.Sequential(nn.BatchNorm1d(3), nn.Dropout(), linear(), nn.Dropout(), nn.Softmax(1))
    network[3].eval()
    frozen = copy.deepcopy(network).eval()
    modes = [part.training for part in network.modules()]
    assert evaluate(network, NAME) == evaluate(lambda o: frozen(torch.tensor(o)), NAME)
    evaluate(greedy(network), NAME)
    with pytest.raises(RuntimeError, match=r"tensor of shape \(\d+, 7\)"):
        CheckedPolicy(network, load_model(NAME))(np.zeros((5, 7), np.float32))
    assert [part.training for part in network.modules()] == modes
    torch.testing.assert_close(network.state_dict(), frozen.state_dict())


@pytest.mark.parametrize(
    ("policy", "error", "advice"),
    [
        (linear(), ValueError, r"not probabilities.*diaggym\.greedy"),
        (
            lambda o: [0] if o[..., 1] < 1 else [1],
            ValueError,
            r"float32 numpy array of shape.*per_obs",
        ),
        (lambda o: 1, ValueError, "per_observation"),
        (lambda o: linear()(o), TypeError, "torch.as_tensor"),
        (lambda o: {}[0], KeyError, "gave the policy"),
        (nn.Module(), NotImplementedError, "the part that acts"),
        (per_observation(lambda o: o[:, 0]), IndexError, "leave out"),
        (lambda o: None, ValueError, "not None"),
        (lambda o: act(o) + 1.5, ValueError, "an action from 0 to 2"),
        (lambda o: act(o) > 0, ValueError, "not bool"),
        (greedy(act), ValueError, "a value for each action"),
        (greedy(lambda o: logits(o)[:, :2]), ValueError, "a value for each action"),
        (greedy(lambda o: logits(o) * np.nan), ValueError, "not numbers"),
        (greedy(nn.LSTM(3, 3)), ValueError, "memory"),
        (3, TypeError, r"torch module or an object with \.predict"),
    ],
)
def test_an_error_says_what_would_help(policy, error, advice):
    with pytest.raises(error, match=f"(?s){advice}"):
        evaluate(policy, NAME)


def test_adapters_work_on_their_own_for_any_number_of_actions():
    values = np.random.default_rng(0).random((4, 14))
    np.testing.assert_equal(greedy(lambda o: o)(values), values.argmax(axis=1))
    assert greedy(lambda o: o)(values[0]) == values[0].argmax()
    np.testing.assert_equal(per_observation(np.argmax)(values), values.argmax(axis=1))


def test_an_environment_serves_as_the_scenario():
    env = gym.wrappers.ClipReward(gym.make("diaggym/FiveTests-v0", base_rate=0.4), 0, 1)
    expected = evaluate(act, load_model(NAME, base_rate=0.4))
    assert evaluate(act, env) == expected
    assert evaluate(act, gym.make_vec("diaggym/FiveTests-v0", 2, base_rate=0.4)) == expected
    normalised = gym.wrappers.NormalizeObservation(env)
    with pytest.warns(UserWarning, match="NormalizeObservation.*changes the observations"):
        assert evaluate(act, normalised) == expected
    with pytest.raises(ValueError, match="changes the observations"):
        evaluate(greedy(linear()), normalised)


def test_a_saved_agent_on_other_bounds_brings_a_warning():
    agent = load_policy(next((ROOT / "tests/data/format-1/agents").glob("*rvi_q*")))
    evaluate(agent, NAME)
    for scenario in ("TwelveTests", load_model(NAME, max_queue=20)):
        with pytest.warns(UserWarning, match="other bounds"):
            evaluate(agent, scenario)


def test_an_agent_is_shown_the_kind_of_observation_that_it_learned_from():
    agent = SimpleNamespace(predict=act, trained_observation="results")
    for score in (evaluate, simulate):
        with pytest.raises(ValueError, match=r"simulate\(..., observation='results'\)"):
            score(agent, NAME)
    assert simulate(agent, NAME, 16_000, observation="results").tests_per_customer > 0.9


class Forwarding:
    """A wrapper whose other attributes are those of `inner`."""

    def __init__(self, **attributes):
        self.inner = SimpleNamespace(predict=act, **attributes)

    def __getattr__(self, name):
        return getattr(self.inner, name)


def test_the_protocols_are_read_through_a_wrapper():
    with pytest.warns(UserWarning, match=r"max_queue 9, max_tests 2"):
        evaluate(Forwarding(trained_bounds=(9, 2)), NAME)
    with pytest.raises(ValueError, match="observation='results'"):
        evaluate(Forwarding(trained_observation="results"), NAME)
    with pytest.raises(ValueError, match="with memory cannot be scored exactly"):
        evaluate(Forwarding(has_memory=True), NAME)
    with pytest.raises(ValueError, match=r"needs fresh\(\)"):
        simulate(Forwarding(has_memory=True), NAME)
    negative = Forwarding(has_memory=True, fresh=lambda: lambda o: np.full(len(o), 2))
    checked = CheckedPolicy(negative, load_model(NAME), allow_memory=True)
    assert checked(np.float32([[1, 0, 0.5]])).tolist() == [2]


def test_pickled_adapters_load_and_new_ones_name_the_same_things():
    """An agent that holds an adapter is keyed by its pickle, and so by these names."""

    def names_in(pickled):
        return {text for _, text, _ in pickletools.genops(pickled) if isinstance(text, str)}

    stored = (DATA / "adapters-0.2.0.pkl").read_bytes()
    new = {
        "greedy": greedy(operator.neg),
        "per_observation": per_observation(max),
        "both": per_observation(greedy(operator.neg)),
    }
    assert names_in(pickle.dumps(new, 4)) == names_in(stored)
    rows = np.float32([[2, 1, 0], [0, 1, 0.5]])
    expected = {"greedy": [2, 0], "per_observation": [2, 1], "both": [2, 0]}
    for name, policy in pickle.loads(stored).items():
        assert policy(rows).tolist() == expected[name]
        assert CheckedPolicy(policy, load_model(NAME))(rows).tolist() == expected[name]


def test_the_examples_of_the_adapters_run():
    failed, attempted = doctest.testmod(adapters)
    assert failed == 0 < attempted
