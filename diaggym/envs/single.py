"""One diagnostic queue as a Gymnasium environment."""

import operator
from typing import Any, SupportsIndex

import gymnasium as gym
import numpy as np

from diaggym.base import usage
from diaggym.base.errors import InputError
from diaggym.envs import common, rendering
from diaggym.envs.captions import Step
from diaggym.envs.queues import Queues
from diaggym.envs.stepping import step_single
from diaggym.model.loading import ModelSource


class DiagnosisEnv(common.EnvAttributes, gym.Env[np.ndarray, SupportsIndex]):
    """A server diagnoses customers with imperfect tests while a queue grows behind it.

    Customers arrive at rate λ, and each is positive or negative. The server tests the first one. A
    test ends at rate μ with a noisy result, which moves the belief p that the customer is positive
    by Bayes' rule. At any step the server may instead declare a type and turn to the next customer.
    Right declarations pay, and everyone present costs waiting. The aim is the highest average
    reward.

    The model is from Alizamir, de Véricourt and Sun, "Diagnostic Accuracy Under Congestion" (2013,
    doi:10.1287/mnsc.1120.1576). `diaggym.Model` describes its fields, and `diaggym.solve` its
    optimum.

    ## Observation space

    A float32 `Box`, of shape (3,) in the paper's model.

    | index | entry                                         | min | max         |
    |-------|-----------------------------------------------|-----|-------------|
    | 0     | x, the customers present                      | 0   | `max_queue` |
    | 1     | k, the results so far for the one in service  | 0   | `max_tests` |
    | 2     | p, the belief that this customer is positive  | 0   | 1           |

    With unlimited tests, the bound on k is a count that no customer reaches in practice. Richer
    models add entries, in this order:

    - several servers: k and p for each further server. The customers are sorted by k and then p,
      largest first, and an idle server shows 0 and the base rate.
    - a free order: for each test, the share of its stages that is done, so 1 for a test that is
      done.
    - stages in a fixed order: that share for the test under way.
    - a follow-up: 1 if it is complete, else 0.

    ## Action space

    `Discrete(3)` in the paper's model, with the names of `diaggym.Action`.

    | action | does             |
    |--------|------------------|
    | 0      | test             |
    | 1      | declare positive |
    | 2      | declare negative |

    In a free order action 0 runs the first test, and action j + 2 runs test j, counted from 0. With
    several servers action 0 tests everyone in service, and 1 + 2i and 2 + 2i declare the customer
    of server i. With a follow-up action 1 works on that, and once it is complete any action lets
    the customer depart as positive.

    An action that cannot be taken is masked in `action_masks()`, and has the effect of one that
    can:

    - a test at k = `max_tests` or x = `max_queue` makes the better declaration. With a follow-up,
      every action at `max_queue` declares an untreated customer negative.
    - a test that is done runs the first that is not, and a test under way is continued by any test.
    - a declaration for an idle server tests.

    ## Transitions

    Time is uniformized at the rate Λ = λ + the highest rate at which work can end. A test, and any
    action at x = 0, is a *tick* of length 1/Λ. It brings an arrival with probability λ/Λ, a result
    with probability μ/Λ if a test is running, and otherwise nothing. A declaration takes no time,
    and leads to (x − 1, 0, base rate). `info["duration"]` is the length of the step.

    Every policy takes `model.steps_per_time` steps per unit of time. So the mean reward per step,
    times that, is the *gain*: the long-run reward per unit of time.

    ## Rewards

    A step at x = 0 pays 0. Otherwise, with c(x) the waiting cost per unit of time:

    | `reward=`  | a tick                             | a declaration                             |
    |------------|------------------------------------|-------------------------------------------|
    | "expected" | −(c(x) + μ·fee)/Λ                  | its expected value or cost under p        |
    | "realized" | −c(x)/Λ, less the fee on a result  | its value or cost for the true type       |
    | "shaped"   | (μ·(VOI − fee) − c(x))/Λ           | its expected value less the better one's  |

    VOI is what the next result would add to the better declaration, on average. All three have the
    same optimal policy. The gain of "shaped" is that over never testing, for which a model with a
    follow-up also pays a constant at each departure.

    ## Starting state

    The empty system, (0, 0, base rate). `reset(options={"state": ...})` starts from any other.

    ## Episode end

    The task never terminates. `gymnasium.make` truncates it after 1,000 steps, unless it is given
    `max_episode_steps=-1`. A learner should bootstrap through a truncation.

    ## Rendering

    With `render_mode="ansi"` or `"rgb_array"`, `render()` gives a frame as text or as a picture. It
    shows the latest action, what came of it, its reward and the total reward since the reset. Below
    that is the state: the customers present, and for each server the tests done and the belief.

        step 4: run test 1 -> negative result | reward -3.00 | total -6.00
        .................ooo customers 3/31 | tests 1/5 | belief 0.328 (leans negative)

    A declaration reads "right" or "wrong" with `reward="realized"`. The other rewards do not reveal
    the true type, so the frame gives the probability of being right. A frame shows the belief even
    with `observation="results"`, and at most four servers, in the order of the observation.

    ## Arguments

    Make it as `diaggym/<Scenario>-v0`, for a name in `diaggym.SCENARIOS` or `EXTENDED_SCENARIOS`,
    or as `diaggym/Diagnosis-v0` with any `model`. An id keeps its trajectory for a seed in every
    release.

    Args:
        model: a scenario's name, id or file, a mapping of fields or a `diaggym.Model`.
        reward: "expected", "realized" or "shaped".
        render_mode: None, "ansi" for text, or "rgb_array" for a picture.
        observation: "belief", or "results" to show the latest result in the place of p: 1, −1, or 0
            before the first. That needs one server, and an agent with memory.
        **overrides: new values for fields of the model, such as `base_rate=0.3`.

    Attributes:
        model: the `diaggym.Model`. It and its fields, which are attributes too, cannot be changed.

    Raises:
        ValueError: if an argument is wrong.

    Example:
        >>> import gymnasium as gym
        >>> import diaggym
        >>> env = gym.make("diaggym/FiveTests-v0", base_rate=0.5)
        >>> observation, info = env.reset(seed=0, options={"state": (3, 1, 0.75)})
        >>> observation, reward, terminated, truncated, info = env.step(1)  # declare positive
        >>> observation.tolist(), reward, info
        ([2.0, 0.0, 0.5], 135.0, {'duration': 0.0})
    """

    metadata = {"render_modes": common.RENDER_MODES, "render_fps": 4}  # noqa: RUF012
    _latest_step: Step | None = None  # kept from a reset on, and only with a render mode

    def __init__(
        self,
        model: ModelSource = "FiveTests",
        reward: str = "expected",
        render_mode: str | None = None,
        *,
        observation: str = "belief",
        **overrides: object,
    ) -> None:
        self._queues = Queues(common.make_model(model, overrides), 1, reward, observation)
        self.metadata = dict(self.metadata)  # Gymnasium 1.2.0's vectorizers write to it
        self.render_mode = common.checked_render_mode(render_mode)
        self.observation_space = self._queues.space
        self.action_space = gym.spaces.Discrete(self._queues.action_count)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start an episode.

        Args:
            seed: of the random generator. With None it goes on as it was.
            options: `{"state": observation}` starts there, with any belief, and not in the empty
                system. (x, k, p) serves every model: the customer has had the first k tests.

        Returns:
            The float32 observation (entries,), and an info with a "duration" of 0.

        Raises:
            ValueError: if an option is unknown, or the state is not one of the model's.
        """
        start = common.start_states(self.model, options or {}, allowed=("state",))
        common.require_one_state(start)
        super().reset(seed=operator.index(seed) if isinstance(seed, np.integer) else seed)
        draws = [[self.np_random.random()] for _ in range(self.model.servers)]
        self._queues.restart(np.ones(1, bool), start, np.array(draws))
        if self.render_mode is not None:
            self._latest_step = Step()
        return self._queues.observe()[0], {"duration": 0.0}

    def step(self, action: SupportsIndex) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Test for one tick, or declare.

        Args:
            action: an integer of the action space.

        Returns:
            The float32 observation (entries,), the reward, False for terminated and for truncated,
            and an info whose "duration" is the time that the step took.

        Raises:
            ValueError: if the action is not in the action space.
        """
        queues = self._queues
        try:
            choice = int(operator.index(action))
        except TypeError:
            choice = -1
        if not 0 <= choice < queues.action_count:
            last = queues.action_count - 1
            raise InputError(f"an action must be an integer from 0 to {last}, not {action!r}")
        previous = self._latest_step
        before = None if previous is None else queues.states()[0]
        observation = np.empty(queues.width, np.float32)
        reward, duration = step_single(
            queues.param_array,
            queues.waiting_costs,
            queues.state,
            choice,
            self.np_random.random(),
            observation,
        )
        if previous is not None:
            total = previous.total + reward
            self._latest_step = Step(previous.number + 1, total, before, choice, reward)
        if usage.folder is not None and not self._is_metered:
            usage.count("steps")
        return observation, reward, False, False, {"duration": duration}

    def action_masks(self) -> np.ndarray:
        """Which actions can be taken now.

        Returns:
            Booleans (actions,), False for an action that would have the effect of another.
        """
        return self._queues.action_masks()[0]

    def render(self) -> str | np.ndarray | None:
        """Show the latest step and the state that it led to.

        Returns:
            By `render_mode`: lines of text, a uint8 picture (height, width, 3), or None.
        """
        if self.render_mode is None:
            return None
        state = self._queues.states()[0]
        return rendering.render(self.render_mode, self._queues, 0, state, self._latest_step)
