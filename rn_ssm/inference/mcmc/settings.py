"""The sampler's tuning constants. Those with no source named are rules of thumb."""

from typing import NamedTuple


class Settings(NamedTuple):
    # The search for modes, and the start of each chain around one.
    prior_draws: int = 40
    climbs: int = 4
    generations: int = 30
    negligible: float = 8.0  # a mode this far below the highest would only trap a chain
    overdispersion: float = 2.0
    # The Student t, and its share of the proposals. The rest are a random walk.
    freedom: int = 8
    random_walk_share: float = 0.1
    random_walk_scale: float = 2.38  # best on a normal target (Roberts, Gelman and Gilks 1997)
    # Acceptance rates to steer to. A noisy likelihood refuses many steps however short they are.
    acceptance: float = 0.25
    noisy_acceptance: float = 0.1
    scalar_acceptance: float = 0.44  # best for a random walk in one dimension
    adaptation_rate: float = 0.1
    # Refits while tuning. One trusts the chain and the earlier fit equally after `moves_to_trust`
    # moves for each coordinate.
    refits: int = 16
    shortest_window: int = 20
    moves_to_trust: int = 15
    retuning: float = 0.05  # the share of a doubling in which the steps' sizes are tuned again
    # A run that chooses its own length stops only well clear of the warnings.
    most_thinning: int = 32
    good_r_hat: float = 1.015
    good_ess: int = 300
    worst_r_hat: float = 1.02
    least_ess: int = 200
    many_failures: float = 0.05


MCMC = Settings()
