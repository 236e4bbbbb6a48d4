"""Show the latest step and the state that it led to, as text or as a picture."""

import numpy as np

from diaggym.envs import captions
from diaggym.envs.captions import Caption, Step, amount
from diaggym.envs.queues import Queues
from diaggym.model.parameters import Model
from diaggym.pathway import layout


class LatestSteps:
    """The latest step of each sub-environment of a vector environment that renders."""

    def __init__(self, queues: Queues) -> None:
        self._queues = queues
        self._before = queues.states()
        self._actions = np.zeros(queues.num_envs, np.int64)
        self._rewards = np.zeros(queues.num_envs)
        self._totals = np.zeros(queues.num_envs)

    def record(self, before: np.ndarray, actions: np.ndarray, rewards: np.ndarray) -> None:
        """After a step from the states `before`."""
        self._before = before
        self._actions[:] = actions
        self._rewards[:] = rewards
        self._totals[self._queues.ages == 1] = 0.0
        self._totals += rewards

    def __getitem__(self, i: int) -> Step:
        number = int(self._queues.ages[i])
        if number == 0:
            return Step()
        return Step(
            number, self._totals[i], self._before[i], int(self._actions[i]), self._rewards[i]
        )


def render(
    mode: str, queues: Queues, index: int, state: np.ndarray, step: Step | None
) -> str | np.ndarray:
    """A sub-environment's frame. `step` is None if `mode` was set since the last reset."""
    model = queues.model_of(index)
    caption = step and captions.describe_step(model, step, state, queues.reward == "realized")
    if mode == "ansi":
        lines = _state_lines(model, state)
        if step:
            lines.insert(0, _step_line(step, caption))
        return "".join(f"{line}\n" for line in lines)
    from diaggym.envs.picture import draw_frame  # it loads Pillow and matplotlib

    return draw_frame(model, state, step, caption)


def _step_line(step: Step, caption: Caption | None) -> str:
    if caption is None:
        return "step 0: start | total 0"
    rewards = f"reward {amount(step.reward)} | total {amount(step.total)}"
    return f"step {step.number}: {caption.action}{caption.note} -> {caption.outcome} | {rewards}"


def _state_lines(model: Model, state: np.ndarray) -> list[str]:
    queue = int(state[layout.QUEUE])
    dots = ("o" * queue if queue <= 20 else "o" * 19 + "+").rjust(20, ".")
    head = f"{dots} customers {queue}/{model.max_queue}"
    servers = [
        _server_text(model, customer) if server < queue else "idle"
        for server, customer in enumerate(captions.customers_shown(model, state))
    ]
    if model.servers == 1:
        return [f"{head} | {servers[0]}"]
    if len(servers) < model.servers:
        head += f" | the first {len(servers)} of {model.servers} servers:"
    return [head, *(f"    server {number}: {text}" for number, text in enumerate(servers, 1))]


def _server_text(model: Model, customer: np.void) -> str:
    tests = captions.describe_tests(model, customer)
    if customer["tests_mask"]:
        numbers = ", ".join(str(test + 1) for test in captions.completed_tests(model, customer))
        tests += f" (done: {numbers})"
    return f"{tests} | {captions.describe_belief(model, customer)}"
