"""`rn-ssm simulate`."""

from argparse import Namespace

import numpy as np
import pandas as pd

from rn_ssm.cli import inputs, outputs
from rn_ssm.simulation.simulate import simulate


def run(options: Namespace) -> None:
    model = inputs.model_from(options)
    times = inputs.times_from(options.times, "--times")
    with outputs.timed("simulate"):
        paths = simulate(model, times, options.n, options.seed, max_events=options.max_events)
        data = [paths.data(i) for i in range(options.n)]
    # Over (replicate, any series, time, species), as the rows of the data are.
    states = paths.states.transpose("replicate", ...)

    # The data keep their names, so that `filter` reads this table as it is.
    table = pd.concat(data, keys=range(options.n), names=["replicate"])
    place = table.index.nlevels
    table = table.reset_index(allow_duplicates=True)
    for name in reversed(states["species"].values.tolist()):
        column = name
        while column in table.columns:
            column += "_true"
        table.insert(place, column, states.sel(species=name).values.ravel())

    if options.out:
        outputs.write_table(options.out, table)
    if options.json:
        record = {"series": states[states.dims[1]].values.tolist()} if states.ndim == 4 else {}
        record["time"] = states["time"].values.tolist()
        observed = {
            name: np.reshape([each[name] for each in data], states.shape[:-1]).tolist()
            for name in model.observed
        }
        outputs.print_json(record | {"states": outputs.by_name(states), "data": observed})
    elif not options.out:
        print(outputs.csv_text(table), end="")
