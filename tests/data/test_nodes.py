import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import reference
from zfit_f2f._data.forms import Events
from zfit_f2f._data.nodes import Nodes
from zfit_f2f._math.window import Window

WINDOW = Window(*reference.PAPER_WINDOW)
NO_FEATURES = np.zeros((0, 2))


def settled(events, function, features=NO_FEATURES):
    nodes = Nodes(events)
    while nodes.refine(function(nodes.x), features, 0.0):
        pass
    return nodes


@given(
    seed=st.integers(0, 2**32),
    size=st.sampled_from([1, 30, 3000, 60_000]),
    log_width=st.floats(-5, 1.5),
    weighted=st.booleans(),
    rounded=st.booleans(),
)
def test_the_nodes_give_the_sum_over_the_events(seed, size, log_width, weighted, rounded):
    rng, width = np.random.default_rng(seed), 10**log_width
    x = np.append(50 + rng.exponential(20, size), 99.9 + width * rng.standard_cauchy(size // 10))
    x = np.clip(x.round(1) if rounded else x, *WINDOW)
    weights = np.append(x.size, rng.normal(1, 1, x.size - 1)) ** (np.arange(x.size) > 0) if weighted else None
    if weighted and weights.sum() <= 0:
        weights = -weights

    def log_density(at):
        return np.log(np.exp((50 - at) / 20) / 20 + reference.signal(at, 99.9, 2 * width, 0.1, 0))

    events = Events(x, weights, WINDOW)
    nodes = settled(events, log_density, np.array([[99.9, width]]))
    weights = np.ones(x.size) if weights is None else weights
    assert nodes.weights @ log_density(nodes.x) == pytest.approx(
        weights @ log_density(x), abs=2e-4 * events.event_weight
    )
    assert nodes.squares @ log_density(nodes.x) == pytest.approx(weights**2 @ log_density(x), abs=2e-3)
    assert nodes.x.size < 3500


def test_steps_and_near_zeros_are_found_without_being_named():
    def log_density(at):
        return np.log(np.where(at < 111.111, 1.0, 1.1) * (1e-6 + (at - 77.7) ** 2))

    x = np.random.default_rng(0).uniform(*WINDOW, 300_000)
    nodes = settled(Events(x, None, WINDOW), log_density)
    assert nodes.weights @ log_density(nodes.x) == pytest.approx(log_density(x).sum(), abs=2e-4)
    assert nodes.x.size < 1500


def test_the_number_of_nodes_does_not_grow_with_the_events():
    rng = np.random.default_rng(0)
    sizes = [settled(Events(rng.uniform(*WINDOW, n), None, WINDOW), np.log).x.size for n in (10**4, 10**6)]
    assert sizes == [512, 512]
