"""Binomial and Poisson draws: inversion for small means, else transformed rejection.

The rejection methods are BTRS and PTRS (Hörmann 1993, "The generation of binomial random variates"
and "The transformed rejection method for generating Poisson random variables"). With u uniform on
(−½, ½) and w = ½ − |u|, the candidate is k = ⌊(2a/w + b) u + c⌋, and it is accepted if
v α ≤ f(k) (a/w² + b), for v uniform on (0, 1).
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from rn_ssm.codegen.builder import WORD, Array, Code, Value
from rn_ssm.codegen.elementary import TWO_TO_52_BITS, exponential, log_one_plus, log_ratio
from rn_ssm.codegen.jit import Kernel
from rn_ssm.codegen.samplers.blocks import COMMON_ARGUMENTS, ROW, Queue, fill_uniforms, vector_of
from rn_ssm.codegen.signature import Kind, Signature

# Inversion takes a pass for each count. Below this mean it is the faster of the two.
INVERSION_BELOW = 30.0
# Beyond this count, such a mean has less than 1e-25 of its mass.
_LONGEST_SEARCH = 108
_COUNTS_PER_CHECK = 6
# Rounding may leave the masses' sum just short of 1, and the search must end before that.
_SHORT_OF_ONE = 1 - 1e-13
# Where w is at least this, the squeeze accepts most candidates without a logarithm.
_SQUEEZE_FROM = 0.07
# With the published constants, the Poisson hat and squeeze each miss by up to 0.6% at some means.
_POISSON_HAT_MARGIN = 1.01
_POISSON_SQUEEZE_MARGIN = 1.02

BINOMIAL = Signature(trials=Kind.REALS, chances=Kind.REALS, **COMMON_ARGUMENTS)
POISSON = Signature(means=Kind.REALS, **COMMON_ARGUMENTS)


@functools.cache
def binomial_kernel(width: int) -> Kernel:
    """kernel(trials, chances, out, size, streams, work) draws out[i] ~ Binomial(n[i], p[i]).

    Arrays are of length ROW, and `work` has WORK_ROWS of them. `size` is at most BLOCK, and
    `streams` is over (STREAM_WORDS, STREAMS). `width` is a multiple of 4. With no trials the draw
    is 0, whatever the chance.
    """
    code = Code(BINOMIAL, width)
    return _Sampler(code, _Binomial, [code.arguments.trials, code.arguments.chances]).emit()


@functools.cache
def poisson_kernel(width: int) -> Kernel:
    """kernel(means, out, size, streams, work) likewise draws out[i] ~ Poisson(means[i])."""
    code = Code(POISSON, width)
    return _Sampler(code, _Poisson, [code.arguments.means]).emit()


def _stirling_remainder(inverse: Value) -> Value:
    """log Γ(z) − (z − ½) log z + z − ½ log 2π, given 1/z.

    It is rough for z < 10, but such counts are then so rare that no mass is off by 1e-15.
    """
    square = inverse * inverse
    return inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square * (1 / 1680))))


def _remainder_difference(a: Value, b: Value) -> Value:
    """The remainder at a, less that at b, for one division."""
    inverse = 1 / (a * b)
    return _stirling_remainder(b * inverse) - _stirling_remainder(a * inverse)


class _Poisson:
    """A law in each lane. LLVM drops whatever a branch does not use."""

    def __init__(self, mean: Value) -> None:
        self.mean = mean
        self.largest = math.inf
        self.b = 0.931 + 2.53 * mean.code.call("sqrt", mean)
        self.a = 0.02483 * self.b - 0.059
        self.c = mean + 0.43

    def result(self, k: Value) -> Value:
        return k

    def recurrence(self) -> tuple[Value, Value, Value]:
        """f(0), and the A and B of f(k) = f(k − 1) (A/k + B)."""
        return exponential(0 - self.mean), self.mean, self.mean.like(-0.0)

    def is_under_squeeze(self, v: Value) -> Value:
        return (0.9277 - _POISSON_SQUEEZE_MARGIN * v) * (self.b - 2) >= 3.6224

    def hat_and_log_mass(self, k: Value) -> tuple[Value, Value]:
        """α and log f(k), both scaled alike, and arranged so that no large terms cancel."""
        z = k + 1
        alpha = _POISSON_HAT_MARGIN * (1.1239 + 1.1328 / (self.b - 3.4))
        log_mass = (z - self.mean) - k * log_ratio(z, self.mean) - _stirling_remainder(1 / z)
        return alpha * k.code.call("sqrt", 2 * math.pi * z), log_mass


class _Binomial:
    """The same. It counts the rarer outcome, and f is relative to the mass at the mode."""

    def __init__(self, n: Value, chance: Value) -> None:
        self.largest = n
        self._is_flipped = chance > 0.5
        self._p = chance.at_most(1 - chance)
        self._q = 1 - self._p
        self.mean = n * self._p
        self._sd = n.code.call("sqrt", self.mean * self._q)
        self.b = 1.15 + 2.53 * self._sd
        self.a = 0.0248 * self.b + 0.01 * self._p - 0.0873
        self.c = self.mean + 0.5

    def result(self, k: Value) -> Value:
        return self._is_flipped.choose(self.largest - k, k)

    def recurrence(self) -> tuple[Value, Value, Value]:
        n = self.largest
        odds = self._p / self._q
        return exponential(n * log_one_plus(0 - self._p)), (n + 1) * odds, 0 - odds

    def is_under_squeeze(self, v: Value) -> Value:
        return (0.92 - v) * self.b >= 4.2

    def hat_and_log_mass(self, k: Value) -> tuple[Value, Value]:
        mode = k.code.call("floor", self.mean + self._p)
        hits = k + 1
        misses = self.largest - k + 1
        modal_hits = mode + 1
        modal_misses = self.largest - mode + 1
        log_mass = (
            (k - mode) * log_ratio(self._p * modal_misses, self._q * modal_hits)
            - (hits - 0.5) * log_ratio(hits, modal_hits)
            - (misses - 0.5) * log_ratio(misses, modal_misses)
            + _remainder_difference(modal_hits, hits)
            + _remainder_difference(modal_misses, misses)
        )
        return (2.83 + 5.1 / self.b) * self._sd, log_mass


class _Sampler:
    """Emits the passes over a block, for either law."""

    def __init__(self, code: Code, law: type, parameters: Sequence[Array]) -> None:
        self.code = code
        self.law = law
        self.parameters = parameters
        self.out = code.arguments.out
        work = code.arguments.work
        self.u = work
        self.v = work.shifted(ROW)
        self.small = Queue(code, work.shifted(2 * ROW))
        self.large = Queue(code, work.shifted(3 * ROW))
        # Places in `large`, of the candidates that the squeeze has not accepted.
        self.undecided = Queue(code, work.shifted(4 * ROW))

    def emit(self) -> Kernel:
        self._sort_by_mean()
        self._invert()
        with self.code.loop() as go_on_if:
            go_on_if(self.large.count > 0)
            self._propose()
            self._decide()
        return self.code.finish()

    def _sort_by_mean(self) -> None:
        """Since f(0) ≥ 1 − mean, most items with a tiny mean are settled at once."""
        code = self.code
        size = code.arguments.size
        fill_uniforms(code, code.arguments.streams, size, self.u)
        with code.counting(0, size, code.width) as first:
            law = self.law(*(row.load(first) for row in self.parameters))
            self.out.store(first, law.result(code.real(0)))
            unsettled = code.bits(self.u.load(first) > 1 - law.mean) & code.lanes_below(
                size - first
            )
            is_large = code.bits(law.mean >= INVERSION_BELOW)
            for queue, chosen in ((self.small, ~is_large), (self.large, is_large)):
                queue.push_range(first, unsettled & chosen)

    def _invert(self) -> None:
        """Subtract f(0), f(1), ... from a uniform number until it is used up."""
        code = self.code
        reciprocals = code.table((1 / np.arange(1, _LONGEST_SEARCH + 1)).view(np.int64).tolist())
        with self.small.drain() as batch:
            u, *parameters = batch.gather(self.u, *self.parameters)
            law = self.law(*parameters)
            first_mass, A, B = law.recurrence()
            mass = code.variable(first_mass)
            left = code.variable(u * _SHORT_OF_ONE - first_mass)
            # Counting up in the low bits of 2⁵² needs no conversion.
            count = code.variable(code.constant(TWO_TO_52_BITS, code.lanes_of(WORD)))
            searched = code.variable(code.word(0))
            with code.loop() as go_on_if:
                for _ in range(_COUNTS_PER_CHECK):
                    with code.lanes(1):
                        reciprocal = reciprocals[searched[0]].reinterpret()
                    count[0] += (left[0] > 0).as_word()
                    mass[0] *= code.call("fmuladd", A, code.broadcast(reciprocal), B)
                    left[0] -= mass[0]
                    searched[0] += 1
                unfinished = code.bits(left[0] > 0) & batch.live
                go_on_if((unfinished > 0) & (searched[0] < _LONGEST_SEARCH))
            k = (count[0].reinterpret() - 2.0**52).at_most(law.largest)
            batch.scatter(self.out, law.result(k))

    def _candidate(self, law: _Binomial | _Poisson, uniforms: Value) -> tuple[Value, Value]:
        """k and w."""
        u = uniforms - 0.5
        w = 0.5 - self.code.call("fabs", u)
        return self.code.call("floor", (2 * law.a / w + law.b) * u + law.c), w

    def _propose(self) -> None:
        """Write a candidate for each large item."""
        code = self.code
        fill_uniforms(code, code.arguments.streams, self.large.count, self.u, self.v)
        with self.large.drain() as batch:
            law = self.law(*batch.gather(*self.parameters))
            k, w = self._candidate(law, self.u.load(batch.first))
            batch.scatter(self.out, law.result(k))
            accepted = (w >= _SQUEEZE_FROM) & law.is_under_squeeze(self.v.load(batch.first))
            self.undecided.push_range(batch.first, ~code.bits(accepted) & batch.live)

    def _decide(self) -> None:
        """The full test. Items that fail it are queued for another candidate."""
        code = self.code
        with self.undecided.drain() as batch:
            u, v = batch.gather(self.u, self.v)
            items = [self.large.items[place] for place in batch.items()]
            law = self.law(*(vector_of(code, [row[i] for i in items]) for row in self.parameters))
            k, w = self._candidate(law, u)
            alpha, log_mass = law.hat_and_log_mass(k)
            square = w * w
            accepted = log_ratio(v * alpha * square, law.a + law.b * square) <= log_mass
            accepted &= (k >= 0) & (k <= law.largest)
            self.large.push_each(items, ~code.bits(accepted) & batch.live)
