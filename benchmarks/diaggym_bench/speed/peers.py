"""General solvers on the exported problem. Each is prepared first, and only its solve is timed.

A peer gets the pruned export, without its masked actions, and with only the better of two
declarations that lead to the same state.
"""

import importlib.util
import multiprocessing
import signal
import time
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

import diaggym

Solve = Callable[[], float]  # returns the optimal reward per step
_HAS_TIMER = hasattr(signal, "setitimer")


class StateActions(NamedTuple):
    """One row for each pair of state and action, in order of state."""

    states: np.ndarray  # (pairs,)
    transitions: sparse.csr_array  # (pairs, states)
    rewards: np.ndarray  # (pairs,)


class PeerResult(NamedTuple):
    """A peer's best time and its gain, or else why there are none."""

    seconds: float | None
    gain: float | None
    failure: str = ""


def state_actions(mdp: diaggym.SparseMDP) -> StateActions:
    offered = mdp.masks.copy()
    offered[0] = np.arange(offered.shape[1]) == 0
    for positive in range(1, offered.shape[1] - 1, 2):
        pair = slice(positive, positive + 2)
        first, second = mdp.transitions[pair]
        alike = np.flatnonzero(
            offered[:, pair].all(axis=1) & (abs(first - second).sum(axis=1) == 0)
        )
        offered[alike, positive + mdp.rewards[alike, pair].argmin(axis=1)] = False
    actions, states = np.nonzero(offered.T)
    rows = [moves[mask] for moves, mask in zip(mdp.transitions, offered.T, strict=True)]
    order = np.argsort(states, kind="stable")
    rewards = mdp.rewards[states, actions]
    return StateActions(states[order], sparse.vstack(rows, format="csr")[order], rewards[order])


def _storm(pairs: StateActions) -> Solve:
    import stormpy
    from stormpy import datastructures, models

    entries = pairs.transitions.sorted_indices().tocoo()
    rows, states = pairs.transitions.shape
    builder = datastructures.SparseMatrixBuilder[float](
        rows=rows,
        columns=states,
        entries=entries.nnz,
        has_custom_row_grouping=True,
        row_groups=states,
    )
    groups = np.searchsorted(pairs.states, np.arange(states)).tolist()
    builder.add_next_values(
        entries.row.tolist(), entries.col.tolist(), entries.data.tolist(), groups
    )
    labels = models.StateLabeling(states)
    labels.add_label("init")
    labels.add_label_to_state("init", 0)
    rewards = models.SparseRewardModel[float](
        optional_state_action_reward_vector=pairs.rewards.tolist()
    )
    parts = models.SparseModelComponents[float](
        transition_matrix=builder.build(), state_labeling=labels, reward_models={"reward": rewards}
    )
    model = models.SparseMdp[float](parts)
    query = stormpy.parse_property("Rmax=? [LRA]")
    return lambda: float(stormpy.model_checking(model, query, only_initial_states=True)[0])


def _mdpsolver(pairs: StateActions) -> Solve:
    import mdpsolver

    rows = pairs.transitions.tolil()
    count = pairs.transitions.shape[1]
    starts = np.searchsorted(pairs.states, np.arange(count + 1))

    def by_state(items: Sequence[object]) -> list[list[object]]:
        return [list(items[starts[state] : starts[state + 1]]) for state in range(count)]

    model = mdpsolver.model()
    model.mdp(
        rewards=by_state(pairs.rewards.tolist()),
        tranMatProbs=by_state(rows.data),
        tranMatColumns=by_state(rows.rows),
    )

    def solve() -> float:
        model.solve(criterion="average", tolerance=1e-6, parallel=False)
        # It reports relative values only; the Bellman equation at x = 0 gives the gain.
        return pairs.transitions[0, 1] * (model.getValue(1) - model.getValue(0))

    return solve


def _highs(pairs: StateActions) -> Solve:
    """The linear program over the stationary distribution of states and actions."""
    rows, states = pairs.transitions.shape
    leaving = sparse.csr_array((np.ones(rows), (np.arange(rows), pairs.states)), (rows, states))
    balance = sparse.vstack([(leaving - pairs.transitions).T, np.ones((1, rows))], format="csc")
    totals = np.append(np.zeros(states), 1.0)

    def solve() -> float:
        result = optimize.linprog(-pairs.rewards, A_eq=balance, b_eq=totals, method="highs")
        if not result.success:
            raise ArithmeticError(result.message)
        return -result.fun

    return solve


# The package that each needs, and the function that prepares its solve.
PEERS: dict[str, tuple[str, Callable[[StateActions], Solve]]] = {
    "Storm": ("stormpy", _storm),
    "mdpsolver": ("mdpsolver", _mdpsolver),
    "HiGHS": ("scipy", _highs),
}


def run_peer(peer: str, model: diaggym.Model, patience: float) -> PeerResult:
    """Run a peer in a process of its own, which is stopped if a solve outlasts `patience`."""
    if not importlib.util.find_spec(PEERS[peer][0]):
        return PeerResult(None, None, "missing")
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(
        target=_solve_repeatedly, args=(peer, model, patience, sender), daemon=True
    )
    process.start()
    sender.close()
    best = PeerResult(None, None, f"over {patience:g} s")
    try:
        while receiver.recv() and receiver.poll(None if _HAS_TIMER else patience):
            found = receiver.recv()
            best = found if best.seconds is None or found.seconds < best.seconds else best
    except EOFError:
        process.join()
        if not _HAS_TIMER or process.exitcode != -signal.SIGPROF:
            best = PeerResult(None, None, "failed")
    finally:
        process.kill()
        process.join()
    return best


def _solve_repeatedly(peer: str, model: diaggym.Model, patience: float, sender: Connection) -> None:
    """Send True as each solve starts, then its result; and False after a second's worth."""
    # A process's own clock turns coarse while its timer runs.
    now = time.thread_time if _HAS_TIMER else time.perf_counter
    pairs = state_actions(diaggym.to_sparse_mdp(model))
    deadline = None
    while deadline is None or now() < deadline:
        solve = PEERS[peer][1](pairs)
        sender.send(True)
        _end_after(patience)
        start = now()
        try:
            gain = solve() * model.steps_per_time
        except ArithmeticError:
            return
        sender.send(PeerResult(now() - start, gain))
        _end_after(0)
        deadline = deadline or start + 1.0
    sender.send(False)


def _end_after(processor_seconds: float) -> None:
    """End this process after so much more work; 0 calls that off."""
    if _HAS_TIMER:
        signal.setitimer(signal.ITIMER_PROF, min(processor_seconds, 1e6))
