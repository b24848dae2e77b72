import pickle

import numba
import numpy as np
import pytest

from matformer.numerics.hashing import mix
from matformer.numerics.jit import kernel


@kernel
def scaled(values, factor=2.0):
    if not len(values):
        raise ValueError("there is nothing to scale")
    out = np.empty(len(values))
    for i in range(len(values)):
        out[i] = factor * values[i]
    return out


@kernel
def three_ways(values):
    return scaled(values)[0], scaled(values, 3)[0], scaled(factor=0.5, values=values)[0]


def test_kernels_call_each_other_as_python_functions_do():
    assert three_ways(np.array([4.0])) == (8, 12, 2)
    with pytest.raises(ValueError, match="nothing to scale"):
        three_ways(np.empty(0))
    assert not scaled.signatures  # it was linked in, and never compiled for Python
    assert scaled(np.array([4.0])) == [8]


def test_other_compiled_code_and_other_processes_can_use_a_kernel():
    assert numba.njit(lambda a: mix(a, 7))(3) == mix(3, 7)
    assert pickle.loads(pickle.dumps(mix)) is mix
