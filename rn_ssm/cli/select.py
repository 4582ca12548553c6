"""`rn-ssm select`."""

from argparse import Namespace

from rn_ssm.cli import inputs, outputs
from rn_ssm.errors import InputError
from rn_ssm.model.model import Model, network_of
from rn_ssm.scoring.select import select


def run(options: Namespace) -> None:
    if len(set(options.models)) < len(options.models):
        raise InputError("A model is named twice.")
    models = {x: inputs.model_from(Namespace(**vars(options), model=x)) for x in options.models}
    data = inputs.data_from(options, models[options.models[0]])
    wanted = inputs.names_from(options.free) or []
    free = {key: [x for x in wanted if _has(model, x)] for key, model in models.items() if wanted}
    for name in (x for x in wanted if not any(x in own for own in free.values())):
        raise InputError(f"--free {name}: no model has that name.")
    settings = {name: vars(options)[name] for name in ("workers", "max_events")}
    settings |= {"evidence": not options.no_evidence, "seed": options.seed or 0}
    with outputs.timed("select"):
        table = select(models, data, options.method, free, **settings)
    if options.json:
        outputs.print_json({"models": table.to_dict("index"), "warnings": table.attrs["warnings"]})
    else:
        print(table.dropna(axis=1, how="all").to_string(float_format="{:.2f}".format))
    if options.out:
        outputs.write_table(options.out, table.reset_index())
    if options.plot:
        from rn_ssm.reports.scoring import plot_selection  # matplotlib is slow to import

        outputs.write_figure(options.plot, plot_selection(table))


def _has(model: Model, name: str) -> bool:
    network = network_of(model)
    return set(network.indexing.among(name, network.settable)) <= set(network.settable)
