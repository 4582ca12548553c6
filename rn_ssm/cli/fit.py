"""`rn-ssm fit`."""

from argparse import Namespace

from rn_ssm.cli import inputs, outputs
from rn_ssm.inference.fit import fit

_JSON_FIELDS = ("method", "loglik", "loglik_se", "params", "se", "warnings")


def run(options: Namespace) -> None:
    model = inputs.model_from(options)
    data = inputs.data_from(options, model)
    profiled = inputs.names_from(options.profile) or []
    settings = {name: vars(options)[name] for name in ("starts", "workers", "max_events")}
    with outputs.timed("fit"):
        free = inputs.names_from(options.free)
        result = fit(model, data, options.method, free, seed=options.seed or 0, **settings)
    # The estimates come first, so that a failure in what follows does not lose them.
    if not options.json:
        print(result)
    if options.save_model:
        outputs.write(options.save_model, str(result.model).encode())
    intervals = {name: result.interval(name) for name in profiled}
    if options.json:
        record = {name: getattr(result, name) for name in _JSON_FIELDS}
        for name in ("params", "se"):
            record[name] = {key: _by_text(value) for key, value in record[name].items()}
        outputs.print_json(record | ({"intervals": intervals} if intervals else {}))
    else:
        for name, (low, high) in intervals.items():
            print(f"95% profile interval of {name}: {low:.5g} to {high:.5g}")
    if options.out:
        table = result.summary()
        for name, ends in intervals.items():
            table.loc[name, ["low", "high"]] = ends
        outputs.write_table(options.out, table.reset_index())
    if options.plot:
        outputs.write_figure(options.plot, result.plot())


def _by_text(value: object) -> object:
    """JSON takes only text as a key, and a series' label may be anything."""
    if isinstance(value, dict):
        return {str(label): each for label, each in value.items()}
    return value
