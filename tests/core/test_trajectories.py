"""A log must be a trajectory: what `score_decisions` accepts, doubts and fills in."""

import warnings

import numpy as np
import pytest

from diaggym import evaluate, load_model, score_decisions, solve
from diaggym_agents import heuristic
from strategies import careless, record

pytestmark = pytest.mark.filterwarnings("error:row")

EVERYTHING = load_model("HeartClinic", test_stages=2, follow_up_rate=3.0, max_queue=4)
CERTAIN = load_model("OneSided", sensitivity=1.0, specificity=1.0, max_queue=3)
MODELS = ["Workup", "HeartClinic", "SteadyTests", "TestAndTreat", "ThreeServers"]


def alone(policy, model, steps, **keywords):
    return (part[:, 0] for part in record(policy, model, steps, **keywords))


def changes(seen):
    return np.append(True, (seen[1:] != seen[:-1]).any(axis=1))


@pytest.mark.parametrize("model", [*MODELS, EVERYTHING, CERTAIN], ids=lambda m: str(m)[:12])
@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.filterwarnings("ignore:the queue has not settled")  # true of some such short episodes
def test_real_play_passes_with_restarts_rounding_and_no_idle_rows(model, mode):
    seen, taken = record(careless(model), model, 600, 4, max_episode_steps=37, autoreset_mode=mode)
    whole = score_decisions(seen, taken, model)
    seen, taken = seen.swapaxes(0, 1).reshape(2400, -1), taken.T.ravel()
    busy = seen[:, 0] > 0
    assert score_decisions(seen[busy], taken[busy], model).score == pytest.approx(whole.score)
    if model in ("Workup", CERTAIN):
        rounded = score_decisions(seen.round(3), taken, model)
        assert rounded.score == pytest.approx(whole.score, abs=0.02)


@pytest.mark.parametrize("model", MODELS)
def test_one_missing_change_is_found_where_it_is(model):
    seen, taken = alone(careless(model), model, 300)
    rises = np.diff(seen[:, 0]) == 1
    row = 1 + np.flatnonzero(rises[:-1] & rises[1:])[0]
    with pytest.warns(UserWarning, match=f"^row {row} cannot follow the row before it, so"):
        found = score_decisions(np.delete(seen, row, 0), np.delete(taken, row), model)
    assert np.isnan(found.standard_error)
    assert found.losses.shape == (299,)


@pytest.mark.parametrize("model", ["FiveTests", "HeartClinic", "TwoServers"])
def test_a_wrong_way_to_log_is_named(model):
    seen, taken = alone(solve(model).policy, model, 2000)
    declared = np.flatnonzero(np.diff(seen[:, 0]) < 0)
    both = record(solve(model).policy, model, 300, copies=2)
    for log, cause in [
        ((seen[1:], taken[:-1]), "beside the next observation"),
        ((seen[:-1], taken[1:]), "one row late"),
        ((seen[declared], taken[declared]), "a row for each customer"),
        ((both[0].reshape(600, -1), both[1].ravel()), "several environments"),
        ((seen[::-1], taken[::-1]), "out of order"),
    ]:
        with pytest.warns(UserWarning, match=f"cannot follow.*{cause}"):
            score_decisions(*log, model)


def test_a_vector_record_names_the_sub_environment_and_another_scenario_shows():
    seen, taken = record(solve("FiveTests").policy, "FiveTests", 100, copies=3)
    with pytest.warns(UserWarning, match="another scenario"):
        score_decisions(seen, taken, load_model("FiveTests", sensitivity=0.9))
    seen[40, 2, 0] += 5
    with pytest.warns(UserWarning, match="^row 40 of sub-environment 2 cannot follow"):
        score_decisions(seen, taken, "FiveTests")


@pytest.mark.parametrize("model", ["FiveTests", "HeartClinic"])
def test_rows_written_twice_are_found(model):
    seen, taken = alone(solve(model).policy, model, 3000)
    twice = np.repeat(np.arange(3000), 1 + ((taken != 1) & (taken != 2)))
    with pytest.warns(UserWarning, match="nothing happens in .* written twice"):
        score_decisions(seen[twice], taken[twice], model)


@pytest.mark.parametrize(
    ("model", "rule"),
    [("HeartClinic", "uncongested"), ("TwoServers", "static"), (EVERYTHING, "always_test")],
    ids=lambda value: str(value)[:12],
)
def test_a_row_for_each_change_is_warned_of_as_steps_and_right_as_events(model, rule):
    policy = heuristic(rule, model)
    seen, taken = record(policy, model, 4000, copies=10)
    seen, taken = seen.swapaxes(0, 1).reshape(40_000, -1), taken.T.ravel()
    kept = changes(seen)
    with pytest.warns(UserWarning, match="nothing happens in 0 of .* use rows='events'"):
        score_decisions(seen[kept], taken[kept], model)
    with pytest.warns(UserWarning, match="use rows='steps'"):
        score_decisions(seen, taken, model, rows="events")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the queue has not settled")
        steps = score_decisions(seen, taken, model)
        events = score_decisions(seen[kept], taken[kept], model, rows="events")
    assert events.customers == steps.customers
    assert 1 - events.score == pytest.approx(1 - steps.score, rel=0.03)


@pytest.mark.parametrize("model", ["SteadyTests", "TestAndTreat", EVERYTHING], ids=str)
def test_a_key_press_holds_through_stages_and_follow_ups(model):
    policy = heuristic("fixed_count", model)
    seen, taken = alone(policy, model, 20_000)
    pressed = np.append(True, (seen[1:, :2] != seen[:-1, :2]).any(axis=1))
    kept = changes(seen)
    assert pressed.sum() < kept.sum()
    by_change = score_decisions(seen[kept], taken[kept], model, rows="events")
    by_press = score_decisions(seen[pressed], taken[pressed], model, rows="events")
    assert by_press.score == pytest.approx(by_change.score, abs=2e-3)
    assert abs(by_press.score - evaluate(policy, model).score) < 4 * by_press.standard_error
    assert by_press.losses.shape == (pressed.sum(),)


def test_an_unknown_kind_of_rows_is_refused():
    with pytest.raises(ValueError, match="did you mean 'events'"):
        score_decisions([[1, 0, 0.52]], [1], "FiveTests", rows="event")
