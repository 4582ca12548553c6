"""`rn-ssm paths`."""

from argparse import Namespace

import pandas as pd

from rn_ssm.cli import inputs, outputs
from rn_ssm.errors import InputError
from rn_ssm.inference.paths.draw import paths


def run(options: Namespace) -> None:
    model = inputs.model_from(options)
    data = inputs.data_from(options, model)
    scenarios: dict[str, str] = {}
    for name, line in options.scenario:
        scenarios[name] = f"{scenarios.get(name, '')}{line}\n"
    if not (options.out or options.plot or options.json):
        raise InputError("Say where the paths go, with --out, --plot or --json.")
    with outputs.timed("paths"):
        found = paths(
            model,
            data,
            inputs.times_from(options.times, "--times"),
            options.n,
            options.posterior,
            scenarios or None,
            method=options.method,
            seed=options.seed,
            workers=options.workers,
            max_events=options.max_events,
        )
    arrays = {x: getattr(found, x) for x in ("states", "firings", "derived", "observations")}
    if options.out:
        tables = {
            kind: each.rename({each.dims[-1]: "name"}).to_dataframe("value").reset_index()
            for kind, each in arrays.items()
            if each.size
        }
        outputs.write_table(options.out, pd.concat(tables, names=["kind"]).reset_index("kind"))
    if options.plot:
        outputs.write_figure(options.plot, found.plot())
    if options.json:
        labels = {str(x): found.states[x].values.tolist() for x in found.states.dims[:-1]}
        outputs.print_json(labels | {kind: outputs.by_name(x) for kind, x in arrays.items()})
