"""`rn-ssm sample`."""

import os
import tempfile
from argparse import Namespace
from typing import Any

import pandas as pd

from rn_ssm.cli import inputs, outputs
from rn_ssm.errors import InputError
from rn_ssm.estimation.posterior import draw_columns, stored_names
from rn_ssm.inference.posterior_file import netcdf_bytes
from rn_ssm.inference.sample import sample
from rn_ssm.reports.arviz_calls import draws_of, posterior_table

_SETTINGS = ("draws", "chains", "correct", "seed", "workers", "tune", "weighted", "max_events")
_ATTRS = ("method", "evidence", "seed", "rejected", "thin", "correction", "k_hat", "weights_ess")


def run(options: Namespace) -> None:
    model = inputs.model_from(options)
    data = inputs.data_from(options, model)
    settings = {name: vars(options)[name] for name in _SETTINGS if vars(options)[name] is not None}
    with outputs.timed("sample"):
        result = sample(model, data, options.method, **settings)

    failure, unsaved = _save(result, options.out) if options.out else (None, None)
    if options.json:
        record = {key: result.attrs[key] for key in _ATTRS if key in result.attrs}
        record["summary"] = _summary(result).to_dict("index")
        record["warnings"] = result.attrs["warnings"].splitlines()
        outputs.print_json(record | ({} if unsaved is None else {"draws": unsaved.to_dict("list")}))
    else:
        _print(result, unsaved)
    if failure:
        raise InputError(failure)
    if options.plot:
        from rn_ssm.reports.traces import plot_traces  # matplotlib is slow to import

        outputs.write_figure(
            options.plot, plot_traces(_draws_table(result).set_index(["chain", "draw"]))
        )
    if result.attrs["interrupted"]:
        raise KeyboardInterrupt


def _save(result: Any, path: str) -> tuple[str | None, pd.DataFrame | None]:
    """Why the file could not be written, and the draws if no other file could take them."""
    try:
        if outputs.ending(path) in outputs.TABLE_ENDINGS:
            outputs.write_table(path, _draws_table(result))
        else:
            outputs.write(path, netcdf_bytes(result))
        return None, None
    except InputError as error:
        failure = str(error)
    try:
        fallback = os.path.join(tempfile.gettempdir(), f"rn-ssm-posterior-{os.urandom(4).hex()}.nc")
        outputs.write(fallback, netcdf_bytes(result))
    except (InputError, OSError):
        return f"{failure} The draws are in the standard output instead.", _draws_table(result)
    return f"{failure} The posterior is in {fallback} instead.", None


def _draws_table(result: Any) -> pd.DataFrame:
    draws = draws_of(result)
    index = pd.MultiIndex.from_product([draws.indexes["chain"], draws.indexes["draw"]])
    return pd.DataFrame(draw_columns(draws), index).reset_index()


def _summary(result: Any) -> pd.DataFrame:
    table = posterior_table(result)
    if "correction" in result.attrs:
        shifts = result["importance"]["shift_in_sds"].to_series()
        titles = (title.partition("[") for title in shifts.index)  # as in k[London]
        shifts.index = [stored_names([name])[0] + "".join(label) for name, *label in titles]
        table["shift_in_sds"] = shifts
    return table


def _print(result: Any, unsaved: pd.DataFrame | None) -> None:
    attrs = result.attrs
    if "evidence" in attrs:
        print(f"auto chose {attrs['method']}: {attrs['evidence']}.")
    print(_summary(result).to_string(float_format="{:.4g}".format))
    if "correction" in attrs:
        print(
            f"Corrected by {attrs['correction']}: Pareto k {attrs['k_hat']:.2f}, and the "
            f"weights' effective sample size is {attrs['weights_ess']:.0f}."
        )
    if unsaved is not None:
        print(f"\n{outputs.csv_text(unsaved)}", end="")
