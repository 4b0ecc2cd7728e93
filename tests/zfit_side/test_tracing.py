import pickle

import numpy as np
import pytest
import tensorflow as tf

from zfit_f2f._pdf_parts.tracing import PackedFunction, Traces

pytestmark = pytest.mark.tensorflow

OFFSET = tf.Variable(5.0, dtype=tf.float64)
TABLE = tf.constant(np.full(1000, 5.0))


@pytest.mark.parametrize(
    "five",
    [
        lambda a: 5.0,
        lambda a: OFFSET,
        lambda a: TABLE[7],
        lambda a: tf.cond(a > 0, lambda: a + 3, lambda: a),
        lambda a: tf.numpy_function(lambda number: number + 3, [a], tf.float64),
    ],
    ids=["constant", "variable", "captured", "branch", "python"],
)
@pytest.mark.parametrize("shortcuts", [True, False])
def test_any_graph_takes_scalars_and_vectors_of_any_length(five, shortcuts, monkeypatch):
    for name in () if shortcuts else ("call_in_this_thread", "unchecked_call"):
        monkeypatch.setattr(f"zfit_f2f._pdf_parts.tracing.{name}", lambda traced: traced.a_name_that_is_gone)
    function = PackedFunction(lambda a, x: [a * x + five(a), tf.reduce_sum(x)], [0, 1])
    for x in (np.arange(3.0), np.arange(7.0), np.zeros(0)):
        line, total = function(2.0, x)
        np.testing.assert_array_equal(line, 2 * x + 5)
        assert total == x.sum()


def test_the_guard_is_traced_only_where_there_is_a_penalty():
    traced = []

    def method(x, *, hold_guard):
        traced.append(hold_guard)
        return [tf.nn.relu(-x), x * (1 if hold_guard else 10)]

    traces = Traces()
    assert traces.call_guarded(method, 2.0) == [2]
    assert traced == [True]
    assert [traces.call_guarded(method, x)[0] for x in (-1.0, 3.0, -2.0)] == [-10, 3, -20]
    assert traced == [True, False]
    assert pickle.loads(pickle.dumps(traces)).call_guarded(method, 4.0) == [4]
