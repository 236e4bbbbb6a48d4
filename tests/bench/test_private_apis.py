"""What the runner assumes of the private parts of other libraries."""

import io
import multiprocessing
import random
import threading
import time

import cloudpickle
import numba
import numpy as np
import pytest

OFFSET = 3


def reduction(value):
    with io.BytesIO() as stream:
        return cloudpickle.Pickler(stream).reducer_override(value)


def test_cloudpickle_leaves_what_it_sends_by_name_to_pickle():
    assert reduction(random.Random) is NotImplemented
    assert reduction(threading.current_thread) is NotImplemented


def test_cloudpickle_gives_a_function_its_attributes_and_then_its_slots_as_state():
    scale = 2

    def function(x=1):
        return scale * x + OFFSET

    function.mark = "kept"
    attributes, slots = reduction(function)[2]
    assert attributes == {"mark": "kept"}
    assert slots["__globals__"] == {"OFFSET": 3}
    assert slots["__defaults__"] == (1,)
    assert [cell.cell_contents for cell in slots["__closure__"]] == [2]
    assert "_cloudpickle_submodules" in slots


def test_cloudpickle_gives_a_class_its_members_as_the_first_part_of_its_state():
    class Config:
        tests = 4

    assert reduction(Config)[2][0]["tests"] == 4


def test_torch_pickles_a_tensor_through_a_typed_storage_that_wraps_its_bytes():
    torch = pytest.importorskip("torch")
    values = np.float32([1, 2, 3])
    storage = torch.tensor(values).__reduce_ex__(5)[1][0]
    assert isinstance(storage, torch.TypedStorage)
    assert torch.ByteTensor().set_(storage._untyped_storage).numpy().tobytes() == values.tobytes()


def test_a_numba_function_keeps_its_python_function_and_its_options():
    def function():
        pass

    compiled = numba.njit(function, fastmath=True)
    assert compiled.py_func is function
    assert compiled.targetoptions["fastmath"] is True


def test_the_global_generators_are_the_objects_that_are_sent_by_name():
    assert random.random.__self__ is random.seed.__self__
    assert np.random.rand.__self__ is np.random.mtrand._rand


def test_multiprocessing_numbers_each_process_within_its_parent():
    parent = multiprocessing.current_process()._identity
    first, second = (multiprocessing.Process()._identity for _ in range(2))
    assert first[:-1] == second[:-1] == parent
    assert second[-1] == first[-1] + 1


@pytest.mark.slow
def test_a_dask_task_can_see_in_its_workers_state_that_it_is_cancelled():
    from distributed import Client, LocalCluster, Queue, get_worker

    def watch():
        worker = get_worker()
        entry = worker.state.tasks[worker.get_current_task()]
        Queue("states").put(entry.state)
        deadline = time.monotonic() + 60
        while entry.state == "executing" and time.monotonic() < deadline:
            time.sleep(0.01)
        Queue("states").put(entry.state)

    loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=1, processes=False, host="127.0.0.1", protocol="tcp", **loopback
        ) as cluster,
        Client(cluster) as client,
    ):
        states = Queue("states")
        future = client.submit(watch)
        assert states.get(timeout=60) == "executing"
        future.cancel()
        assert states.get(timeout=90) == "cancelled"
