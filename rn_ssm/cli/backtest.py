"""`rn-ssm backtest`."""

from argparse import Namespace

from rn_ssm.cli import inputs, outputs
from rn_ssm.cli.estimates import check_settings
from rn_ssm.errors import InputError
from rn_ssm.scoring.backtest import backtest

_SETTINGS = ("method", "refit", "posterior", "seed", "workers", "max_events")


def run(options: Namespace) -> None:
    model = inputs.model_from(options)
    data = inputs.data_from(options, model)
    origins = inputs.times_from(options.origins, "--origins")
    horizons = inputs.times_from(options.horizons, "--horizons")
    settings = {name: vars(options)[name] for name in _SETTINGS}
    if options.posterior and options.set:
        check_settings(options, model)
    if free := inputs.names_from(options.free):
        if options.refit != "fit":
            raise InputError("--free needs --refit fit.")
        settings["options"] = {"free": free}
    with outputs.timed("backtest"):
        result = backtest(model, data, origins, horizons, **settings)
    if options.json:
        summary = result.summary().reset_index().to_dict("records")
        outputs.print_json(
            {"method": result.method, "summary": summary, "warnings": result.warnings}
        )
    else:
        print(result)
    if options.out:
        outputs.write_table(options.out, result.scores)
    if options.plot:
        outputs.write_figure(options.plot, result.plot())
