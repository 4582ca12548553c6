"""The bridge filter: a particle filter whose paths are steered towards the next row."""

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.filters.particle.bootstrap import BootstrapFilter, Cloud
from rn_ssm.filters.particle.steering import Steering
from rn_ssm.model.model import Instance


class BridgeFilter(BootstrapFilter):
    """Each path is weighted by its likelihood ratio, so the likelihood stays unbiased."""

    def __init__(
        self, instance: Instance, size: int, rng: np.random.Generator, max_events: int
    ) -> None:
        super().__init__(instance, size, rng, max_events)
        self._steering = Steering(instance)

    def step(self, belief: Cloud, t0: float, t1: float, row: Floats | None) -> tuple[Cloud, float]:
        if row is None:
            return self.predict(belief, t0, t1), 0.0
        cloud = self._resampled(belief)
        states, log_ratios = self._steering.move(
            cloud.states, cloud.weights, (t0, t1), row, self.rng, self.max_events
        )
        return self._weighed(cloud._replace(states=states), t1, row, log_ratios)
