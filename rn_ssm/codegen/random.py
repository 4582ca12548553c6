"""Random numbers for lanes: a xoshiro256+ stream each (Blackman and Vigna 2021)."""

import numpy as np
from numpy.typing import NDArray

from rn_ssm.codegen.builder import Array, Value
from rn_ssm.codegen.elementary import ONE_BITS
from rn_ssm.codegen.jit import compiled

STREAM_WORDS = 4

_GOLDEN = np.uint64(0x9E37_79B9_7F4A_7C15)


def uniform(stream: list[Array]) -> Value:
    """Advance the stream, and return a number strictly between 0 and 1, with 52 random bits."""
    a, b, c, d = (cell[0] for cell in stream)
    output = a + d
    c ^= a
    d ^= b
    advanced = a ^ d, b ^ c, c ^ (b << 17), (d << 45) | (d >> 19)
    for cell, word in zip(stream, advanced, strict=True):
        cell[0] = word
    return ((output >> 12) | ONE_BITS).reinterpret() - (1 - 2.0**-53)


@compiled
def _mix(word: np.uint64) -> np.uint64:
    """The output function of splitmix64."""
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58_476D_1CE4_E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D0_49BB_1331_11EB)
    return word ^ (word >> np.uint64(31))


@compiled
def next_uniform(word: np.uint64) -> tuple[float, np.uint64]:
    """splitmix64: a number strictly between 0 and 1, and the word for the next."""
    word = np.uint64(word) + _GOLDEN
    return ((_mix(word) >> np.uint64(12)) + 0.5) * 2.0**-52, word


@compiled
def seed_stream(streams: NDArray[np.uint64], lane: int, key: int, job: int, part: int) -> None:
    """Give a lane the stream of one part of one job, so that no result depends on who does it.

    Args:
        streams: Over (STREAM_WORDS, lane).
        lane: The column to fill.
        key: The seed of the whole run.
        job: The number of a path, or of a block of paths.
        part: The number of the path's segment, or of the block's stream.
    """
    word = _mix(_mix(np.uint64(key) + _GOLDEN * np.uint64(job)) + _GOLDEN * np.uint64(part))
    for i in range(STREAM_WORDS):
        word += _GOLDEN
        streams[i, lane] = _mix(word)
