"""A `Dataset` as a container, and its file."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
from gymnasium import spaces

import diaggym
from diaggym import Dataset, load_dataset
from diaggym_agents import load_policy
from independent import DATA

# Two trajectories, as a user would type them. The stored sample holds these steps.
STEPS = {
    "observations": [[0, 0, 0.5], [1, 0, 0.5], [1, 1, 0.75], [0, 0, 0.5]],
    "actions": [2, 0, 1, 0],
    "rewards": [0, -0.1, 180, 0],
    "next_observations": [[1, 0, 0.5], [1, 1, 0.75], [0, 0, 0.5], [0, 0, 0.5]],
    "terminals": [0, 0, 0, 0],
    "timeouts": [0, 0, 1, 1],
    "durations": [0.7, 0.7, 0, 0.7],
    "propensities": [0.1, 0.8, 0.8, 1],
}
SMALL = Dataset(
    **STEPS,
    observation_space=spaces.Box(np.float32([0, 0, 0]), np.float32([31, 5, 1])),
    action_space=spaces.Discrete(3),
    reward_signal="expected",
)


def assert_whole(data):
    assert {name: array.tolist() for name, array in dict(data).items()} == STEPS
    types = " ".join(str(data[name].dtype) for name in STEPS)
    assert types == "float32 int64 float64 float32 bool bool float64 float64"
    assert data.observation_space == SMALL.observation_space
    assert data.action_space == spaces.Discrete(3)
    assert repr(data) == "Dataset(steps=4, trajectories=2, reward_signal='expected')"


@pytest.fixture
def path(tmp_path):
    SMALL.save(tmp_path / "log.npz")
    return tmp_path / "log.npz"


def test_a_copy_is_whole():
    assert_whole(copy.deepcopy(SMALL))
    assert_whole(pickle.loads(pickle.dumps(SMALL)))


def test_a_slice_ends_in_a_timeout_and_leaves_the_log_alone():
    assert SMALL[:2].timeouts.tolist() == [False, True]
    assert SMALL[-3:].actions.tolist() == [0, 1, 0]
    assert [each.rewards.tolist() for each in SMALL.trajectories()] == [[0, -0.1, 180], [0]]
    assert_whole(SMALL)


def test_other_ways_to_index_are_refused():
    for key in (0, slice(None, None, 2), SMALL.actions == 0):
        with pytest.raises(TypeError, match="index its arrays"):
            SMALL[key]
    with pytest.raises(TypeError, match="not iterable"):
        list(SMALL)
    with pytest.raises(KeyError, match="did you mean 'rewards'"):
        SMALL["reward"]
    with pytest.raises(ValueError, match="at least one step"):
        SMALL[4:]
    assert "rewards" in SMALL
    assert "save" not in SMALL


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        ("actions", np.eye(3)[SMALL.actions], r"actions must have the shape \(4,\)"),
        ("actions", [0, 0, 0, 0.5], "actions must be whole numbers"),
        ("actions", [0, 0, 0, 3], "actions must be from 0 to 2"),
        ("rewards", [0, 0, 0, np.nan], "rewards must be finite"),
        ("observations", np.full((4, 3), 1e300), "observations must be finite"),
        ("next_observations", np.zeros((4, 2)), r"must have the shape \(4, 3\)"),
        ("terminals", SMALL.timeouts, "in timeouts, not in terminals"),
        ("timeouts", [0, 0, 0, 2], "timeouts must be True or False"),
        ("durations", [0, 0, 0, -1], "durations must not be negative"),
        ("propensities", [1, 1, 1, 0], "propensities must be above 0"),
        ("reward_signal", "shape", "did you mean 'shaped'"),
        ("action_space", 3, "must be a Discrete"),
        ("observation_space", None, "must be a Box"),
    ],
)
def test_a_wrong_field_is_named(field, value, message):
    with pytest.raises(TypeError if field.endswith("space") else ValueError, match=message):
        replace(SMALL, **{field: value})


def test_a_file_has_exactly_the_name_given(tmp_path):
    SMALL.save(tmp_path / "log")
    assert [each.name for each in tmp_path.iterdir()] == ["log"]
    assert_whole(load_dataset(str(tmp_path / "log")))


def test_the_first_format_opens():
    assert_whole(load_dataset(DATA / "dataset-1.npz"))


def test_a_file_is_written_as_the_latest_sample_was(path):
    with np.load(path) as written, np.load(DATA / "dataset-1.npz") as sample:
        np.testing.assert_equal(dict(written), dict(sample))


def test_a_cut_file_is_refused(path):
    content = path.read_bytes()
    for size in [0, 1, *range(2, len(content), 97), len(content) - 1]:
        path.write_bytes(content[:size])
        with pytest.raises(ValueError, match=r"log.npz is (damaged|not a DiagGym dataset): \w"):
            load_dataset(path)


def test_a_flipped_bit_is_refused_or_harmless(path):
    content = path.read_bytes()
    messages = []
    for index in range(0, len(content), 17):
        flipped = bytearray(content)
        flipped[index] ^= 1 << index % 8
        path.write_bytes(flipped)
        try:
            assert_whole(load_dataset(path))
        except ValueError as error:
            messages.append(str(error))
    assert len(messages) > 50
    assert all(each.startswith(f"{path} is ") and not each.endswith(": ") for each in messages)


def test_a_damaged_header_does_not_skip_the_checksum(path):
    """Read as float32, the first half of the rewards has the right shape."""
    policy = diaggym.solve("FiveTests").policy
    data = diaggym.collect(policy, "FiveTests", 5000, max_episode_steps=10)
    replace(data, rewards=np.ones(5000)).save(path)
    rewrite(path)
    path.write_bytes(path.read_bytes().replace(b"'<f8'", b"'<f4'", 1))
    with pytest.raises(ValueError, match=r"damaged: rewards\.npy fails its checksum"):
        load_dataset(path)


def rewrite(path, **changes):
    """Uncompressed, and without the keys that are set to None."""
    with np.load(path) as saved:
        arrays = {**saved, **changes}
    np.savez(path, **{name: array for name, array in arrays.items() if array is not None})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"kind": None, "format_version": None}, "not a DiagGym dataset"),
        ({"format_version": 2}, "format version 2: upgrade DiagGym"),
        ({"durations": None}, "damaged: it lacks durations"),
        ({"rewards": np.zeros(3)}, "damaged: rewards must have the shape"),
        ({"rewards": np.zeros(4, object)}, "damaged: Object arrays cannot be loaded"),
    ],
)
def test_a_foreign_file_is_refused(path, changes, message):
    rewrite(path, **changes)
    with pytest.raises(ValueError, match=message):
        load_dataset(path)


def test_a_saved_agent_and_a_dataset_are_not_taken_for_each_other(path):
    with pytest.raises(ValueError, match="not a DiagGym dataset"):
        load_dataset(DATA / "format-3/apo-Table1.npz")
    with pytest.raises(ValueError, match="not a saved DiagGym agent"):
        load_policy(path)
