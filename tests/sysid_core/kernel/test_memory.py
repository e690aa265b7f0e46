import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sysid_core.kernel import Kernel, Memory, Scratch, fold, for_each


def permute(source, order, scratch, target, count):
    """target[order] = source, through the scratch; gives the sum of the first order[0] entries."""
    for_each(count, lambda k: scratch.__setitem__(order[k], source[k]))
    for_each(count, lambda k: target.__setitem__(k, scratch[k]))
    return fold(order[0], lambda total, k: total + source[k], 0.0), (count + 1) // 2


KERNELS = Kernel(permute), Kernel(permute, width=8), Kernel(permute, compiled=False)


@given(lanes=st.integers(1, 20), count=st.integers(1, 9))
@settings(max_examples=25, deadline=None, derandomize=True)
def test_reads_and_writes_equal_numpy_on_both_paths(lanes, count):
    rng = np.random.default_rng(lanes)
    source = rng.normal(size=(count, lanes, 2)).T[:, ::-1]
    order = np.argsort(rng.random(source.shape))
    expected = np.take_along_axis(source, np.argsort(order), axis=-1)
    sums = np.where(np.arange(count) < order[..., :1], source, 0).sum(axis=-1).ravel()
    for kernel in KERNELS:
        padded = np.zeros((2, lanes, count + 2))
        rows = Memory(source), Memory(order.astype(float))
        total, half = kernel(*rows, Scratch(count), Memory(padded[..., 1:-1]), count)
        np.testing.assert_array_equal(padded, np.pad(expected, ((0, 0), (0, 0), (1, 1))))
        np.testing.assert_allclose(total, sums, atol=1e-14)
        assert set(half) == {(count + 1) // 2}


@pytest.mark.parametrize("compiled", [True, False])
def test_a_wild_index_means_the_nearest_end(compiled):
    indices = np.array([-1, -np.inf, np.nan, 1, 3, 1e300, np.inf])
    row = Memory(np.array([[5.0, 6.0, 7.0]]))
    found = Kernel(lambda row, k: row[k], compiled)(row, indices)
    assert found.tolist() == [5, 5, 5, 6, 7, 7, 7]


def test_memory_must_be_doubles_with_a_row_for_each_lane():
    with pytest.raises(ValueError, match="doubles"):
        Memory(np.ones((2, 3), dtype="float32"))
    with pytest.raises(ValueError, match="number of lanes"):
        Kernel(lambda row, k: row[k])(Memory(np.ones((2, 3))), np.zeros(3))
