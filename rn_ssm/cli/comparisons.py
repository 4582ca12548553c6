"""`rn-ssm compare` and `study`."""

from argparse import Namespace

from rn_ssm.cli import inputs, outputs
from rn_ssm.comparison.compare import compare
from rn_ssm.comparison.study import study

_JSON_FIELDS = ("seed", "reference", "verdict", "recommended", "warnings")


def run(options: Namespace) -> None:
    model = inputs.model_from(options)
    settings = {name: vars(options)[name] for name in ("seed", "workers", "max_events")}
    settings["reference"] = None if options.reference == "none" else options.reference
    if options.methods:
        settings["methods"] = options.methods
    with outputs.timed(options.command):
        if options.command == "compare":
            result = compare(
                model, inputs.data_from(options, model), repeats=options.repeats, **settings
            )
        else:
            times = inputs.times_from(options.times, "--times")
            at = None if options.at is None else inputs.times_from(options.at, "--at")
            settings |= {"replicates": options.replicates, "checkpoint": options.checkpoint}
            result = study(model, times, at=at, **settings)

    if options.out:
        outputs.write_table(options.out, result.summary().reset_index())
    if options.json:
        record = {name: getattr(result, name) for name in _JSON_FIELDS}
        outputs.print_json(record | {"summary": result.summary().to_dict("index")})
    else:
        print(result)
    if options.plot:
        outputs.write_figure(options.plot, result.plot())
