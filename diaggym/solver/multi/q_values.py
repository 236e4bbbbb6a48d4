"""The optimal gain, policy and action values with several servers."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from diaggym.base.errors import TooLargeError
from diaggym.base.formulas import NEGATIVE, POSITIVE, TEST, TIE
from diaggym.model.parameters import (
    Model,
    most_tests,
    payoffs,
    stakes,
    uniformization_rate,
    waiting_cost,
)
from diaggym.pathway import layout
from diaggym.pathway.dynamics import CUSTOMER, pack_params
from diaggym.pathway.graph_building import IDLE, ROOT
from diaggym.pathway.node_lookup import NodeFinder
from diaggym.pathway.observations import customers_in, tabulate_effective_actions
from diaggym.solver.multi.nodes import (
    Nodes,
    build_nodes,
    least_price,
    pruned_nodes,
    reached,
    worth_testing,
)
from diaggym.solver.multi.policy_iteration import RelativeValues, iterate_policies
from diaggym.solver.multi.states import checked_count, most_in_service, sort_rows, state_numbers

_BATCH = 65_536
_FEW_STATES = 300_000


class _Solved(NamedTuple):
    nodes: Nodes
    finder: NodeFinder
    worth: np.ndarray  # the nodes at which the optimum may test
    kept: np.ndarray  # those of them that `values` covers
    values: RelativeValues
    error: float


def _solve(model: Model, nodes: Nodes, worth: np.ndarray, kept: np.ndarray) -> _Solved:
    """Solve with tests at the nodes `kept`, or at all if the pruning cannot be proven harmless."""
    values = iterate_policies(model, nodes, kept)
    pruning_error = max(values.pause_gain - values.error, 0.0)
    if pruning_error > values.error:
        with suppress(TooLargeError):
            every = build_nodes(model, most_tests(model), 0.0)
            values = iterate_policies(model, every, every.rate > 0)
            nodes = every
            worth = every.rate > 0
            kept = every.rate > 0
            pruning_error = 0.0
    error = (
        values.error
        + pruning_error
        + model.arrival_rate * (nodes.loss + 1e-13 * sum(stakes(model)))
    )
    return _Solved(nodes, NodeFinder(model, nodes.customers), worth, kept, values, error)


def solve_servers(model: Model) -> "ServersSolution":
    """Solve a model with several servers. `diaggym.solve` does this for any model.

    Args:
        model: a model in fixed order, with one stage per test and no follow-up.

    Raises:
        diaggym.TooLargeError: if the states are too many, or their values settle too slowly.
    """
    nodes, kept = pruned_nodes(model)
    worth = worth_testing(nodes, least_price(model))
    return ServersSolution(model, _solve(model, nodes, worth, kept))


class ServersSolution:
    """The optimum with several servers. A state that it never reaches may need a further solve.

    Attributes:
        gain: the optimal reward per unit of time.
        error_bound: how far the true optimum may be from `gain`.
    """

    def __init__(self, model: Model, solved: _Solved) -> None:
        self._model = model
        self._solved = solved
        self._depth = 1
        self.gain = model.never_test_gain + max(solved.values.surplus, 0.0)
        self.error_bound = solved.error

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        nodes = self._solved.nodes  # an old pickle's records have other field names
        renamed = nodes._replace(customers=nodes.customers.view(CUSTOMER))
        self._solved = self._solved._replace(nodes=renamed)

    def policy(self, states: np.ndarray) -> np.ndarray:
        """The optimal action for each state.

        Args:
            states: float64 of shape (n, entries), which the model can reach.

        Returns:
            Integer actions of shape (n,).
        """
        model = self._model
        queue, members = self._locate(states, look_ahead=False)
        nodes, _, _, kept, values, _ = self._solved
        server = ((members != IDLE) & ~kept[members]).argmax(axis=1)
        in_order = np.where(members == IDLE, IDLE, values.number[members])
        known = (in_order < kept.sum()).all(axis=1)
        in_order = in_order[known]
        order = np.argsort(-in_order, axis=1, kind="stable")
        config = values.configs.numbering.find(np.take_along_axis(in_order, order, 1))
        choice = np.full(len(queue), POSITIVE)
        choice[known] = values.choice[state_numbers(values.states, queue[known], config)]
        server[known] = order[np.arange(len(order)), np.maximum(layout.server_of(choice[known]), 0)]
        belief = nodes.customers["belief"][members[np.arange(len(server)), server]]
        declaration = np.where(belief >= model.threshold_belief - TIE, POSITIVE, NEGATIVE)
        return np.where(choice == TEST, TEST, layout.declare_action(server, declaration))

    def q_values(self, states: np.ndarray) -> np.ndarray:
        """The optimal action values, measured from the best action of each state.

        Args:
            states: float64 of shape (n, entries), which the model can reach.

        Returns:
            Of shape (n, actions): minus the reward that is lost by taking each action once.
        """
        queue, members = self._locate(states, look_ahead=True)
        table = np.empty((len(queue), layout.action_count(self._model)))
        for start in range(0, len(queue), _BATCH):
            part = slice(start, start + _BATCH)
            table[part] = self._q_values(queue[part], members[part])
        return table

    def _q_values(self, queue: np.ndarray, members: np.ndarray) -> np.ndarray:
        model = self._model
        nodes = self._solved.nodes
        value = self._value(queue, members)
        count = layout.action_count(model)
        testing = self._value(np.minimum(queue + 1, model.max_queue), members) - value
        testing = model.arrival_rate * testing - waiting_cost(model, queue)
        table = np.zeros((len(queue), count))
        for server, node in enumerate(members.T):
            after = members.copy()
            rate = np.where(node == IDLE, 0.0, nodes.rate[node])
            testing += rate * nodes.premium[node]
            for result in range(2):
                after[:, server] = np.where(rate > 0, nodes.children[node, result], node)
                testing += (
                    rate * nodes.probabilities[node, result] * (self._value(queue, after) - value)
                )
            after[:, server] = IDLE
            declared = self._value(queue - (node != IDLE), after) - value
            pay = np.column_stack(payoffs(model, nodes.customers["belief"][node]))
            actions = [layout.declare_action(server, kind) for kind in (POSITIVE, NEGATIVE)]
            table[:, actions] = pay + (declared - pay.max(axis=1))[:, None]
        table[:, TEST] = (testing - self._solved.values.surplus) / uniformization_rate(model)
        in_service = nodes.customers[np.maximum(members, ROOT)]
        effective = tabulate_effective_actions(pack_params(model), queue, in_service, count)
        table = np.take_along_axis(table, effective, 1)
        return np.where(queue[:, None] > 0, table - table.max(axis=1, keepdims=True), 0.0)

    def _value(self, queue: np.ndarray, members: np.ndarray) -> np.ndarray:
        """W, once those at pruned nodes have left and newcomers have taken the free servers."""
        values = self._solved.values
        leaving = (members != IDLE) & ~self._solved.kept[members]
        rows = np.where(leaving | (members == IDLE), ROOT, values.number[members])
        sort_rows(rows)
        queue = queue - leaving.sum(axis=1)
        rows[np.arange(rows.shape[1]) >= queue[:, None]] = IDLE
        return values.value[
            state_numbers(values.states, queue, values.configs.numbering.find(rows))
        ]

    def _locate(self, states: np.ndarray, look_ahead: bool) -> tuple[np.ndarray, np.ndarray]:
        """x and the nodes in service, once the values cover them and, if asked, their children."""
        model = self._model
        queue = states[:, layout.QUEUE].astype(np.int64)
        customers = customers_in(model, states)
        customers["belief"][np.arange(model.servers) >= queue[:, None]] = model.base_rate
        nodes, finder, worth, kept, values, _ = self._solved
        members = finder.find(customers)
        depth = int(customers["tests_done"].max(initial=0)) + 1
        if depth > self._depth and (look_ahead or (members < 0).any()):
            self._deepen(depth)
            nodes, finder, worth, kept, values, _ = self._solved
            members = finder.find(customers)
        if (members < 0).any():
            finder.require(customers)
        needed = np.flatnonzero(np.bincount(members.ravel()))
        needed = np.append(needed, nodes.children[needed] if look_ahead else ROOT)
        if (worth & ~kept)[needed].any():
            wider = kept | worth & reached(nodes, worth, needed)
            with suppress(TooLargeError):  # spare later questions a solve, if that costs little
                cheap = max(_FEW_STATES, 2 * len(values.value))
                wider = worth if checked_count(model, int(worth.sum()), 1) < cheap else wider
            self._solved = _solve(model, nodes, worth, wider)
            members = self._solved.finder.find(customers)
        members = members[:, : most_in_service(model)].astype(np.int32)
        members[np.arange(members.shape[1]) >= queue[:, None]] = IDLE
        return queue, members

    def _deepen(self, depth: int) -> None:
        """Move the values over to a pathway that has every test while k < `depth`."""
        model = self._model
        old = self._solved
        nodes = build_nodes(model, depth, least_price(model))
        finder = NodeFinder(model, nodes.customers)
        moved = finder.find(old.nodes.customers[old.kept])
        kept = np.zeros(len(nodes.rate), bool)
        number = np.full(len(nodes.rate), len(moved), np.int32)
        kept[moved] = True
        number[moved] = np.arange(len(moved))
        worth = kept | worth_testing(nodes, least_price(model))
        values = old.values._replace(number=number)
        self._solved = _Solved(nodes, finder, worth, kept, values, old.error)
        self._depth = depth
