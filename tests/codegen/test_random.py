import ctypes

import numpy as np
from scipy import stats

from rn_ssm.codegen.builder import Code
from rn_ssm.codegen.elementary import logarithm
from rn_ssm.codegen.random import seed_stream, uniform
from rn_ssm.codegen.signature import Kind, Signature


def call(kernel, *arrays):
    signature = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * len(arrays))
    signature(kernel.address)(*(array.ctypes.data for array in arrays))


def uniforms(streams, count):
    code = Code(Signature(words=Kind.WORD_ROWS, out=Kind.REAL_ROWS), streams.shape[1])
    words, out = code.arguments
    stream = [code.variable(words[i]) for i in range(4)]
    with code.counting(0, count) as i:
        out[i] = uniform(stream)
    result = np.empty((count, streams.shape[1]))
    call(code.finish(), streams, result)
    return result


def test_logarithm_is_accurate_to_rounding():
    rng = np.random.default_rng(1)
    u = np.concatenate(
        [rng.random(4000), 2 ** -rng.uniform(0, 53, 3996), [2**-53, 1 - 2**-53, 0.5, 0.5**0.5]]
    )
    code = Code(Signature(row=Kind.REAL_ROWS), 8)
    with code.counting(0, len(u) // 8) as i:
        code.arguments[0][i] = logarithm(code.arguments[0][i])
    result = u.copy()
    call(code.finish(), result)
    np.testing.assert_allclose(result, np.log(u), rtol=3 * np.finfo(float).eps, atol=0)


def test_stream_is_xoshiro256_plus():
    s, expected = [1, 2, 3, 4], []
    for _ in range(50):
        expected.append((((s[0] + s[3]) % 2**64 >> 12) + 0.5) / 2**52)
        shifted = (s[1] << 17) % 2**64
        for target, source in ((2, 0), (3, 1), (1, 2), (0, 3)):
            s[target] ^= s[source]
        s[2] ^= shifted
        s[3] = (s[3] << 45) % 2**64 | s[3] >> 19
    start = np.array([[1], [2], [3], [4]], dtype=np.uint64)
    assert uniforms(start, 50).ravel().tolist() == expected


def test_neighbouring_streams_are_uniform_and_uncorrelated():
    streams = np.zeros((4, 8), dtype=np.uint64)
    for lane in range(8):
        seed_stream(streams, lane, lane & 1, lane >> 1 & 1, lane >> 2)
    draws = uniforms(streams, 20_000)
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 1e-4
    assert np.abs(np.corrcoef(draws.T) - np.eye(8)).max() < 4.5 / np.sqrt(len(draws))
