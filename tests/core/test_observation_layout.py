"""The layouts of observations, actions and the parameter array."""

import numpy as np
import pytest

import diaggym
from diaggym.base.formulas import NEGATIVE, POSITIVE
from diaggym.pathway import dynamics, layout


def test_each_declaration_has_the_name_of_its_server_and_type():
    names = layout.action_names(diaggym.load_model("ThreeServers"))
    for kind, word in ((POSITIVE, "positive"), (NEGATIVE, "negative")):
        actions = layout.declare_action(np.arange(3), kind)
        expected = [f"declare {server} {word}" for server in (1, 2, 3)]
        assert [names[action] for action in actions] == expected
        assert names[layout.declare_actions(3, kind)] == expected
        assert layout.server_of(actions).tolist() == [0, 1, 2]
        assert layout.declaration_of(actions).tolist() == [kind] * 3


@pytest.mark.parametrize(
    ("changes", "tests", "beliefs", "progress"),
    [
        ({}, ["k"], ["p"], []),
        ({"servers": 2}, ["k", "k2"], ["p", "p2"], []),
        ({"test_stages": 2, "follow_up_rate": 1}, ["k"], ["p"], ["stage"]),
        ({"test_order": "free"}, ["k"], ["p"], ["test1", "test2"]),
    ],
)
def test_the_slices_pick_their_columns(changes, tests, beliefs, progress):
    model = diaggym.load_model("Symmetric", max_tests=2, **changes)
    names = layout.column_names(model)
    assert names[layout.tests_columns(model)] == tests
    assert names[layout.belief_columns(model)] == beliefs
    assert names[layout.progress_columns(model)] == progress


def test_each_parameter_is_read_from_where_it_was_written():
    count = len(dynamics.Params._fields)
    for index in range(count):
        params = dynamics.unpack_params(np.eye(count)[index], True)
        assert np.flatnonzero(params).tolist() == [index]
