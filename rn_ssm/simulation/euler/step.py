"""One Euler-multinomial step (Bretó, He, Ionides and King 2009) as vector code, for a block.

All rates are taken at the start of the step, of length δ. The reactions that remove one molecule
of species i compete, with hazards r_j = h_j / x_i: Binomial(x_i, 1 − exp(−δ Σ r_j)) molecules
leave, and are shared in proportion to the r_j. Any other reaction fires Poisson(h_j δ) times, or
as often as the molecules that are left allow.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import sympy as sp

from rn_ssm.codegen.builder import Array, Code, Value
from rn_ssm.codegen.elementary import one_minus_exp
from rn_ssm.codegen.formulas import Formulas, LaneFormulas
from rn_ssm.codegen.jit import Kernel
from rn_ssm.codegen.samplers import continuous, discrete
from rn_ssm.codegen.samplers.blocks import ROW, WORK_ROWS
from rn_ssm.codegen.signature import Kind, Signature, caller
from rn_ssm.model.cancellation import cancellations
from rn_ssm.model.domains import LARGEST_COUNT
from rn_ssm.model.expressions import TIME, names_in, symbol
from rn_ssm.model.network import Network
from rn_ssm.model.parts import Noise, Reaction, Real
from rn_ssm.simulation.rules import after_triggers, all_of, guarded, product, with_state

_STEP = Signature(
    rows=Kind.REALS,
    streams=Kind.WORD_ROWS,
    theta=Kind.REALS,
    time=Kind.REAL,
    length=Kind.REAL,
    size=Kind.WORD,
)
call_step = caller(_STEP)


class StepKernel(NamedTuple):
    """kernel(rows, streams, theta, time, length, size) moves `size` paths by one step.

    `rows` is a table over (`height`, ROW). It starts with a row for each variable, one for each
    parameter that differs between paths, and one that the kernel sets to 1 for a valid step and
    else to 0. A path with invalid rates keeps its state. The result is 0 if all steps were valid.
    """

    kernel: Kernel
    height: int


@functools.lru_cache(maxsize=128)
def step_kernel(network: Network, width: int, own_names: tuple[str, ...] = ()) -> StepKernel:
    """`own_names` are the parameters that differ between paths. `width` changes only the speed."""
    return _Step(network, width, own_names).emit()


def _source(reaction: Reaction) -> str | None:
    """The species, if the reaction removes one molecule and no other."""
    removed = [(name, -count) for name, count in reaction.change.items() if count < 0]
    return removed[0][0] if len(removed) == 1 and removed[0][1] == 1 else None


class _Step:
    """Emits the passes over a block, and hands out the rows of its table."""

    def __init__(self, network: Network, width: int, own_names: tuple[str, ...]) -> None:
        self.network = network
        self.code = Code(_STEP, width)
        self.length = self.code.broadcast(self.code.arguments.length)
        self.height = 0
        self.state = {name: self._new_row() for name in network.variables}
        self.own = {name: self._new_row() for name in own_names}
        self.validity = self._new_row()
        self.work = self._new_row(WORK_ROWS)
        self.noises = {noise.name: self._new_row() for noise in network.noises}
        self.normals = {real.name: self._new_row() for real in network.drifts}
        # What each reaction's sampler is given, and what it draws.
        self.chances = [self._new_row() for _ in network.reactions]
        self.firings = [self._new_row() for _ in network.reactions]

        self.competitors: dict[str, list[int]] = {}
        self.others = []
        for j, reaction in enumerate(network.reactions):
            source = _source(reaction)
            if source is None:
                self.others.append(j)
            else:
                self.competitors.setdefault(source, []).append(j)
        self.shared = self._shared_scope()

    def emit(self) -> StepKernel:
        self._draw_noises()
        self._work_out_chances()
        self._draw_firings()
        failures = self._move()
        return StepKernel(self.code.finish(failures), self.height)

    def _new_row(self, count: int = 1) -> Array:
        self.height += count
        return self.code.arguments.rows.shifted((self.height - count) * ROW)

    def _is_shared(self, tree: sp.Basic) -> bool:
        """Whether it has the same value for all paths."""
        return names_in(tree).isdisjoint([*self.state, *self.own])

    def _shared_scope(self) -> Formulas:
        """The parameters and the time. Functions of only those are worked out once, in one lane."""
        code = self.code
        theta = code.arguments.theta
        time = code.arguments.time
        functions = set()
        for reaction in self.network.reactions:
            functions |= reaction.propensity.atoms(sp.Function)
        trees = sorted(filter(self._is_shared, functions), key=sp.default_sort_key)
        with code.lanes(1):
            scalars = Formulas.of_parameters(code, self.network, theta).given([(TIME, time)])
            known = [(tree, scalars(tree)) for tree in (TIME, *trees)]
        lanes = LaneFormulas.of_parameters(code, self.network, theta)
        return lanes.given((tree, code.broadcast(value)) for tree, value in known)

    @contextmanager
    def _each_vector(self) -> Iterator[tuple[Value, Formulas]]:
        """A loop over the block: the place of a vector's first path, and its parameters."""
        with self.code.counting(0, self.code.arguments.size, self.code.width) as first:
            own = ((symbol(name), row.load(first)) for name, row in self.own.items())
            yield first, self.shared.given(own)

    def _state_at(self, first: Value) -> list[Value]:
        return [row.load(first) for row in self.state.values()]

    def _draw(self, signature: Signature, sampler: Any, **rows: Array) -> None:
        """Samplers are kept for good, so their addresses may be written into the code."""
        code = self.code
        address = code.word(sampler(code.width).address)
        _, streams, *_, size = code.arguments
        code.call_kernel(signature, address, **rows, size=size, streams=streams, work=self.work)

    def _shape(self, parameters: Formulas, noise: Noise) -> Value:
        """δ/σ². A σ that is NaN gives the largest, and is caught with the rates."""
        sigma = parameters(noise.sigma)
        shape = (self.length / (sigma * sigma)).at_least(1e-300)
        return (shape < continuous.LARGEST_SHAPE).choose(shape, continuous.LARGEST_SHAPE)

    def _draw_noises(self) -> None:
        shapes = self.validity  # not yet in use
        for noise in self.network.noises:
            with self._each_vector() as (first, parameters):
                shapes.store(first, self._shape(parameters, noise))
            out = self.noises[noise.name]
            self._draw(continuous.GAMMA, continuous.gamma_kernel, shapes=shapes, out=out)
        for row in self.normals.values():
            self._draw(continuous.NORMAL, continuous.normal_kernel, out=row)

    def _rate(self, scope: Formulas, reaction: Reaction, source: str | None) -> Value:
        """The propensity without its noise, for each molecule of `source` if there is one."""
        factors = list(sp.Mul.make_args(reaction.propensity))
        needs = reaction.needs
        if source is not None and needs[source] == 1:
            del needs[source]
        is_factor = source is not None and symbol(source) in factors
        if source is not None and is_factor:
            factors.remove(symbol(source))
        rate = product(scope, factors, self._is_shared)
        if source is not None and not is_factor:
            rate /= scope(symbol(source))
        return guarded(scope, needs, cancellations(reaction.propensity), rate)

    def _work_out_chances(self) -> None:
        """The first of some competitors gets the chance of leaving, and each other its share."""
        network = self.network
        with self._each_vector() as (first, parameters):
            scope = with_state(parameters, network, self._state_at(first))
            checks = [scope(symbol(name)) <= LARGEST_COUNT for name in network.species]
            # A rate is multiplied by δ, or by the dW of its noise.
            increments: dict[str | None, Value] = {None: self.length}
            for noise in network.noises:
                scale = self.length / self._shape(parameters, noise)
                increments[noise.name] = self.noises[noise.name].load(first) * scale
                checks.append(parameters(noise.sigma) >= 0)

            chances = {}
            for j in self.others:
                rate = self._rate(scope, network.reactions[j], None)
                chances[j] = rate * increments[network.reactions[j].noise]
                checks += [rate >= 0, chances[j] <= LARGEST_COUNT]
            for source, members in self.competitors.items():
                reactions = [network.reactions[j] for j in members]
                rates = [self._rate(scope, reaction, source) for reaction in reactions]
                hazards = [r * increments[x.noise] for r, x in zip(rates, reactions, strict=True)]
                totals = list(itertools.accumulate(hazards))
                chances[members[0]] = one_minus_exp(totals[-1])
                for i in range(1, len(members)):
                    chances[members[i]] = hazards[i] / totals[i]
                # With no trials, the binomial sampler gives 0 whatever the chance.
                are_valid = all_of([totals[-1] < math.inf, *(rate >= 0 for rate in rates)])
                checks.append(are_valid | scope(symbol(source)).equals(0))

            is_valid = all_of(checks)
            self.validity.store(first, is_valid.choose(1, 0))
            for j, chance in chances.items():
                self.chances[j].store(first, is_valid.choose(chance, 0))

    def _draw_firings(self) -> None:
        for j in self.others:
            means = self.chances[j]
            self._draw(discrete.POISSON, discrete.poisson_kernel, means=means, out=self.firings[j])
        for source, (head, *rest) in self.competitors.items():
            self._draw_binomial(self.state[source], head)
            unshared = self.firings[head]
            for j in reversed(rest):
                self._draw_binomial(unshared, j)
                with self._each_vector() as (first, _):
                    unshared.store(first, unshared.load(first) - self.firings[j].load(first))

    def _draw_binomial(self, trials: Array, j: int) -> None:
        rows = {"trials": trials, "chances": self.chances[j], "out": self.firings[j]}
        self._draw(discrete.BINOMIAL, discrete.binomial_kernel, **rows)

    def _move(self) -> Value:
        """Apply the firings, the drifts and any `when` events. Returns a word, 0 if all is well."""
        code = self.code
        network = self.network
        failures = code.variable(code.word(0))
        with self._each_vector() as (first, parameters):
            before = self._state_at(first)
            after = self._after_firings(before, [row.load(first) for row in self.firings])
            is_valid = self.validity.load(first) > 0
            for real in network.drifts:
                i = network.variables.index(real.name)
                normal = self.normals[real.name].load(first)
                moved = self._drifted(parameters, real, before[i], normal)
                is_valid &= code.call("fabs", moved) < math.inf
                after[i] = is_valid.choose(moved, before[i])
            if network.triggers:
                after, is_settled = after_triggers(parameters, network, before, after)
                is_valid &= is_settled
            for row, value in zip(self.state.values(), after, strict=True):
                row.store(first, value)
            self.validity.store(first, is_valid.choose(1, 0))
            failures[0] |= ~code.bits(is_valid) & code.lanes_below(code.arguments.size - first)
        return failures[0]

    def _after_firings(self, before: list[Value], firings: list[Value]) -> list[Value]:
        """All removals come first, so that no molecule is made and removed in one step."""
        state = list(before)
        changes = self.network.stoichiometry.T.tolist()
        for j in itertools.chain(*self.competitors.values(), self.others):
            removed = {i: -change for i, change in enumerate(changes[j]) if change < 0}
            if j in self.others:
                for i, count in removed.items():
                    firings[j] = firings[j].at_most(self.code.call("floor", state[i] / count))
            for i, count in removed.items():
                state[i] -= count * firings[j]
        for j, column in enumerate(changes):
            for i, change in enumerate(column):
                if change > 0:
                    state[i] += change * firings[j]
        return state

    def _drifted(self, parameters: Formulas, real: Real, z: Value, normal: Value) -> Value:
        """The exact transition of dz = rate (mean − z) dt + sd dW."""
        decay = parameters(real.rate) * self.length
        pull = one_minus_exp(decay)
        damping = decay.equals(0).choose(1, pull * (2 - pull) / (2 * decay))
        spread = parameters(real.sd) * self.code.call("sqrt", self.length * damping)
        moved = z + pull * (parameters(real.mean) - z) + spread * normal
        return ((decay >= 0) & (spread >= 0)).choose(moved, math.nan)
