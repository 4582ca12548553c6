"""`rn-ssm filter`, `smooth` and `forecast` report an Estimate in the same ways."""

from argparse import Namespace
from typing import Any

import pandas as pd

from rn_ssm.cli import inputs, outputs
from rn_ssm.errors import InputError
from rn_ssm.estimation import run as filters
from rn_ssm.estimation.choices import evidence_lines
from rn_ssm.estimation.estimate import Estimate
from rn_ssm.estimation.posterior import read_draws
from rn_ssm.model.expressions import names_in
from rn_ssm.model.model import Model, network_of


def run(options: Namespace) -> None:
    model = inputs.model_from(options)
    data = inputs.data_from(options, model)
    settings = {"seed": options.seed, "max_events": options.max_events}
    settings |= {"posterior": options.posterior, "workers": options.workers}
    if options.posterior and options.set:
        check_settings(options, model)
    later = None
    with outputs.timed(str(options.method)):
        if options.command == "forecast":
            from rn_ssm.inference.forecast import forecast  # `filter` need not wait for it

            times = inputs.times_from(options.times, "--times")
            predicted = forecast(model, data, times, options.method, **settings)
            estimate: Estimate = predicted
            later = predicted.observations
        else:
            at = None if options.at is None else inputs.times_from(options.at, "--at")
            work = filters.smooth if options.command == "smooth" else filters.filter
            estimate = work(model, data, options.method, at, repeats=options.repeats, **settings)
            if options.derived:
                estimate = estimate.derived

    if options.out:
        outputs.write_table(options.out, _long_table(estimate, later))
    if options.plot:
        outputs.write_figure(options.plot, (later or estimate).plot())
    if options.json:
        rows = {"observations": _moments(later)} if later else {}
        outputs.print_json(_record(estimate) | rows)
        return
    error = f" ± {estimate.loglik_se:.2g}" if estimate.loglik_se > 0 else ""
    headline = f"{estimate.method}: log-likelihood {estimate.loglik:.4f}{error}"
    print(headline + estimate._choices_text(), *evidence_lines(estimate._choices), sep="\n")
    if not options.out:
        tables = [_wide_table(each) for each in (estimate, later) if each]
        print("\n\n".join(each.to_string(float_format="{:.2f}".format) for each in tables))


def check_settings(options: Namespace, model: Model) -> None:
    """Refuse a `--set` whose effect the posterior's draws would replace."""
    network = network_of(model)
    draws = read_draws(options.posterior, model, [], 1)
    for setting in options.set:
        moved = network.dependents(
            network.indexing.among(setting.partition("=")[0].strip(), network.settable)
        )
        moved.update(x.name for x in network.priors if moved & names_in(*x.law.arguments))
        if replaced := moved & {*draws.shared, *draws.own}:
            name = min(replaced)
            raise InputError(
                f"--set {setting} would be lost, since {options.posterior} has draws of {name}. "
                f"Leave out one of the two. For a scenario, add an event such as 'at 10: {name} = "
                "...' to the model's file."
            )


def _long_table(estimate: Estimate, later: Estimate | None) -> pd.DataFrame:
    table = estimate.to_dataframe().reset_index()
    if later is None:
        return table
    states = table.rename(columns={"species": "name"}).assign(kind="state")
    rows = later.to_dataframe().reset_index().rename(columns={"column": "name"})
    return pd.concat([states, rows.assign(kind="observation")])


def _record(estimate: Estimate) -> dict[str, Any]:
    mean = estimate.mean
    record: dict[str, Any] = {"method": estimate.method, "loglik": estimate.loglik}
    if estimate.loglik_se > 0:
        record["loglik_se"] = estimate.loglik_se
    if estimate.choices:
        record["choices"] = estimate.choices
    if mean.ndim == 3:
        record["series"] = mean[mean.dims[0]].values.tolist()
    record["time"] = mean["time"].values.tolist()
    if "date" in mean.coords:
        record["date"] = [each.isoformat() for each in mean["date"].to_series()]
    return record | _moments(estimate)


def _moments(estimate: Estimate) -> dict[str, Any]:
    return {"mean": outputs.by_name(estimate.mean), "sd": outputs.by_name(estimate.sd)}


def _wide_table(estimate: Estimate) -> pd.DataFrame:
    table = estimate.to_dataframe()
    columns = {}
    if "date" in table:
        columns["date", ""] = table["date"].xs(table.index[0][-1], level=-1)
    for name in table.index.unique(-1):
        for figure in ("mean", "sd"):
            columns[name, figure] = table[figure].xs(name, level=-1)
    return pd.DataFrame(columns)
