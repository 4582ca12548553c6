"""What a `seed` argument stands for."""

from typing import NoReturn, TypeAlias, cast

import numpy as np

from rn_ssm.errors import InputError, whole_number

Seed = int | np.random.Generator | np.random.SeedSequence | None


Random: TypeAlias = np.random.Generator


class _NoRandomness:
    """The `rng` of a filter that is declared deterministic. Any use of it is an error."""

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__"):  # numpy and pickle probe for these
            raise AttributeError(name)
        raise InputError(_UNDECLARED)


_UNDECLARED = "A filter that uses `rng` must say so: set `is_random = True` in its class."
NO_RANDOMNESS = cast(Random, _NoRandomness())


def generator(seed: Seed) -> np.random.Generator:
    """The generator that a `seed` argument stands for."""
    if isinstance(seed, _NoRandomness):
        raise InputError(_UNDECLARED)
    if not (seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence)):
        whole_number(seed, "seed", least=0)
        seed = int(seed)
    return np.random.default_rng(seed)


def seed_number(seed: Seed) -> int:
    """A seed as one number, which can be saved, and from which each job derives its own."""
    rng = generator(seed)
    return int(seed) if isinstance(seed, int | np.integer) else int(rng.integers(2**53))
