"""Random models for property tests, and a few policies."""

import itertools

import gymnasium as gym
import numpy as np
from hypothesis import strategies as st

from diaggym import Model, load_model


def steps(low, high, count=1000):
    """Numbers on a grid, which keeps the independent answers well conditioned."""
    return st.integers(0, count).map(lambda i: low + (high - low) * i / count)


ANY_ACCURACIES = st.one_of(
    st.tuples(steps(0.55, 0.95), steps(0.55, 0.95)),
    st.tuples(steps(0, 1, 100), steps(0, 1, 100)),
    st.sampled_from(
        [(1, 1), (0.5, 0.5), (0.3, 0.7), (0, 0), (0.2, 0.1), (1, 0), (1, 0.6), (0.7, 1)]
    ),
)


@st.composite
def models(draw):
    """Small models with everything that the contract allows."""
    count = draw(st.integers(1, 3))

    def each(strategy):
        return draw(st.lists(strategy, min_size=count, max_size=count))

    sensitivity, specificity = zip(*each(ANY_ACCURACIES), strict=True)
    waiting = draw(
        st.sampled_from(
            [{}, {"waiting_exponent": 2}, {"waiting_exponent": 0.5}, {"waiting_cost": [0.5, 3, 4]}]
        )
    )
    return Model(
        arrival_rate=draw(steps(0.1, 1.5)),
        test_rate=each(steps(0.5, 3)),
        base_rate=draw(st.one_of(steps(0.3, 0.7), steps(0.2, 0.8), steps(0, 1, 4))),
        sensitivity=sensitivity,
        specificity=specificity,
        true_positive_value=draw(steps(40, 200)),
        true_negative_value=draw(steps(40, 200)),
        false_negative_cost=draw(st.sampled_from([0, 300])),
        false_positive_cost=draw(st.sampled_from([0, 250])),
        test_cost=each(st.sampled_from([0, 0, 4])),
        max_queue=draw(st.sampled_from([8, 5, 12, 2, 1])),
        **waiting,
    )


@st.composite
def rich_models(draw):
    """Every combination of a free order, stages and a follow-up."""
    free, stages, follow_up = draw(st.sampled_from(list(itertools.product((1, 0), repeat=3))[:-1]))
    model = draw(models())
    return load_model(
        model,
        test_order="free" if free else "fixed",
        test_stages=draw(st.integers(2, 3)) if stages else 1,
        follow_up_rate=draw(steps(0.3, 8)) if follow_up else None,
        max_queue=min(model.max_queue, 5),
    )


def two_tests_short_queue(model):
    def policy(observations):
        x, k, p = observations[:, :3].T
        return np.where((k < 2) & (x < 4), 0, np.where(p >= model.threshold_belief, 1, 2))

    return policy


def uniform_over(count):
    return lambda observations: np.full((len(observations), count), 1 / count)


def constant(action):
    return lambda observations: np.full(len(observations), action)


uniform = uniform_over(3)


def long_sequence(count):
    """Different weak tests, whose lattice doubles with each."""
    rng = np.random.default_rng(count)
    return {
        "utilization": 0.25,
        "base_rate": 0.45,
        "sensitivity": rng.uniform(0.55, 0.7, count).tolist(),
        "specificity": rng.uniform(0.55, 0.7, count).tolist(),
        "true_positive_value": 520,
        "true_negative_value": 480,
    }


def record(policy, model, steps, copies=1, **keywords):
    """A policy's observations and actions, by step and sub-environment."""
    keywords = {"max_episode_steps": -1} | keywords
    env = gym.make_vec("diaggym/Diagnosis-v0", copies, model=model, **keywords)
    seen, taken = [env.reset(seed=3)[0]], []
    for _ in range(steps):
        taken.append(policy(seen[-1]))
        seen.append(env.step(taken[-1])[0])
    return np.array(seen[:-1]), np.array(taken)


def careless(model, seed=0):
    """Mostly the first test, and otherwise any action."""
    rng = np.random.default_rng(seed)
    count = gym.make("diaggym/Diagnosis-v0", model=model).action_space.n
    return lambda seen: rng.integers(count, size=len(seen)) * (rng.random(len(seen)) < 0.3)
