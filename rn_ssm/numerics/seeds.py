"""What a `seed` argument stands for."""

import numpy as np

from rn_ssm.errors import whole_number

Seed = int | np.random.Generator | np.random.SeedSequence | None


def generator(seed: Seed) -> np.random.Generator:
    """The generator that a `seed` argument stands for."""
    if not (seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence)):
        whole_number(seed, "seed", least=0)
        seed = int(seed)
    return np.random.default_rng(seed)


def seed_number(seed: Seed) -> int:
    """A seed as one number, which can be saved, and from which each job derives its own."""
    rng = generator(seed)
    return int(seed) if isinstance(seed, int | np.integer) else int(rng.integers(2**53))
