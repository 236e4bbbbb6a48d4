import gc

import pytest

from diaggym.policies import determinism
from diaggym.policies.audit import probing


@pytest.fixture(scope="module", autouse=True)
def small_heap():
    """The audit seeks a network's model among all live objects. Hide those of earlier imports."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture
def few_rounds(monkeypatch):
    """For deterministic policies, where the power of the determinism check is not the subject."""
    monkeypatch.setattr(determinism, "_ROUNDS", 4)


@pytest.fixture
def short_probe(monkeypatch):
    """For wrappers that do the same in every state, where the probe's power is not the subject."""
    monkeypatch.setattr(probing, "_DECISIONS", 128)
