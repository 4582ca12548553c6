"""`rn-ssm filter`, `smooth` and `forecast` report an Estimate in the same ways."""

from argparse import Namespace
from typing import Any

import pandas as pd

from rn_ssm.cli import inputs, outputs
from rn_ssm.estimation import run as filters
from rn_ssm.estimation.estimate import Estimate


def run(options: Namespace) -> None:
    model, data = inputs.model_from(options), inputs.data_from(options)
    settings = {"seed": options.seed, "max_events": options.max_events}
    parts: dict[str, Estimate]
    with outputs.timed(options.method):
        if options.command == "forecast":
            from rn_ssm.inference.forecast import forecast  # `filter` need not wait for it

            times = inputs.times_from(options.times, "--times")
            settings |= {"posterior": options.posterior, "workers": options.workers}
            result = forecast(model, data, times, options.method, **settings)
            parts = {"state": result, "observation": result.observations}
        else:
            at = None if options.at is None else inputs.times_from(options.at, "--at")
            work = filters.smooth if options.command == "smooth" else filters.filter
            parts = {"state": work(model, data, options.method, at, **settings)}
    estimate, later = parts["state"], parts.get("observation")

    if options.out:
        tables = {kind: each.to_dataframe().reset_index() for kind, each in parts.items()}
        if later:
            names = {"species": "name", "column": "name"}
            named = (
                table.rename(columns=names).assign(kind=kind) for kind, table in tables.items()
            )
            tables = {"state": pd.concat(named)}
        outputs.write_table(options.out, tables["state"])
    if options.plot:
        outputs.write_figure(options.plot, (later or estimate).plot())
    if options.json:
        rows = {"observations": _moments(later)} if later else {}
        outputs.print_json(_record(estimate) | rows)
        return
    print(f"{estimate.method}: log-likelihood {estimate.loglik:.4f}")
    for each in () if options.out else parts.values():
        print(
            _wide_table(each).to_string(float_format="{:.2f}".format), end="\n\n" if later else "\n"
        )


def _record(estimate: Estimate) -> dict[str, Any]:
    mean = estimate.mean
    labels = {"series": mean[mean.dims[0]].values.tolist()} if mean.ndim == 3 else {}
    times = {"time": mean["time"].values.tolist()}
    return (
        {"method": estimate.method, "loglik": estimate.loglik} | labels | times | _moments(estimate)
    )


def _moments(estimate: Estimate) -> dict[str, Any]:
    return {"mean": outputs.by_name(estimate.mean), "sd": outputs.by_name(estimate.sd)}


def _wide_table(estimate: Estimate) -> pd.DataFrame:
    axis = estimate.mean.dims[-1]
    columns = {
        (name, array.name): array.sel({axis: name}).to_series()
        for name in estimate.mean[axis].values
        for array in (estimate.mean, estimate.sd)
    }
    return pd.DataFrame(columns).dropna()
