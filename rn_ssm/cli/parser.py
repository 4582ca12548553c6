"""The commands and their flags. Each names the module whose `run` carries it out."""

import argparse
from typing import Any

from rn_ssm import __version__
from rn_ssm.filters.registry import AUTO, BUILT_IN

Parser = argparse.ArgumentParser

_TIMES = "START:STOP[:STEP], both ends included, or a list such as 1,2,5"
_METHODS = f"{', '.join([AUTO, *BUILT_IN])}; a size as in bootstrap:1000; your own as module:Name"


def build_parser() -> Parser:
    parser = Parser(
        prog="rn-ssm",
        description="Infer the hidden counts of a stochastic reaction network from noisy data.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, module: str, summary: str) -> Parser:
        added = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        added.set_defaults(module=module)
        return added

    demo = command("demo", "demo", "Filter the 1978 boarding-school outbreak three ways.")
    _option(demo, "--plot", "F.png", "where the plot goes", "rn-ssm-demo.png")

    simulate = command("simulate", "simulate", "Draw paths, and data from them, as CSV.")
    _add_model(simulate)
    simulate.add_argument("--times", required=True, help=_TIMES)
    simulate.add_argument("-n", "--n", type=int, default=1, help="the number of paths (default: 1)")
    _add_outputs(simulate, plot=None)

    for name, rows in (("filter", "the rows up to it"), ("smooth", "all the rows")):
        each = command(name, "estimates", f"Estimate the counts at each time from {rows}.")
        _add_problem(each)
        _option(each, "--at", "TIMES", f"other times to estimate at: {_TIMES}")
        _option(each, "--posterior", "F.nc", "average over the draws that sample saved")
        _option(each, "--repeats", "N", "runs of a random method to pool", 1, int)
        _switch(each, "--derived", "report the := formulas and observed firings")
        _add_workers(each)
        _add_outputs(each, plot="the estimates")

    forecast = command("forecast", "estimates", "Predict later counts and later data.")
    _add_problem(forecast)
    forecast.add_argument("--times", required=True, help=_TIMES)
    _option(forecast, "--posterior", "F.nc", "average over the draws that sample saved")
    _add_workers(forecast)
    _add_outputs(forecast, plot="the forecast of the data")

    paths = command("paths", "paths", "Draw whole trajectories given the data, and scenarios.")
    _add_problem(paths)
    paths.add_argument("--times", required=True, help=_TIMES)
    paths.add_argument("-n", "--n", type=int, default=1000, help="how many (default: 1000)")
    words = "a model line that acts after the last row; repeat it for more lines or scenarios"
    paths.add_argument(
        "--scenario", nargs=2, action="append", default=[], metavar=("NAME", "LINE"), help=words
    )
    _option(paths, "--posterior", "F.nc", "take the values from the draws that sample saved")
    _add_workers(paths)
    _add_outputs(paths, plot="the paths")

    fit = command("fit", "fit", "Find the maximum-likelihood values.")
    _add_problem(fit)
    fit.set_defaults(max_events=1e6)
    _list(fit, "--free", "NAME", "what to fit (default: the parameters that have priors)")
    _option(fit, "--starts", "N", "how many points to search from", 5, int)
    _option(fit, "--save-model", "F.rn", "write the model with the fitted values")
    _list(fit, "--profile", "NAME", "also print the profile-likelihood interval of these")
    _add_workers(fit)
    _add_outputs(fit, plot="the profile likelihoods")

    sample = command("sample", "sample", "Draw from the posterior.")
    _add_problem(sample)
    sample.set_defaults(max_events=1e6)
    _option(sample, "--draws", "N", "in each chain (default: 1000, thinned from enough)", None, int)
    _option(sample, "--chains", "N", "the number of chains", 4, int)
    _option(sample, "--tune", "N", "steps of adaptation before the draws", None, int)
    _option(sample, "--correct", "METHOD", "correct the posterior: bridge:N, bootstrap:N or exact")
    _option(sample, "--weighted", "N", "how many draws the correction weights", None, int)
    _add_workers(sample)
    _add_outputs(sample, plot="the traces", out="F.nc")

    backtest = command("backtest", "backtest", "Score forecasts from rolling origins.")
    _add_problem(backtest)
    backtest.add_argument("--origins", required=True, help=_TIMES)
    backtest.add_argument("--horizons", required=True, help="as for --origins, or such as 7D,14D")
    backtest.add_argument("--refit", choices=["fit", "sample"], help="run this at each origin")
    _list(backtest, "--free", "NAME", "what --refit fit fits (default: those that have priors)")
    _option(backtest, "--posterior", "F.nc", "draws from the rows up to the first origin")
    _add_workers(backtest)
    _add_outputs(backtest, plot="the forecasts and their scores")

    select = command("select", "select", "Compare models on the same data, by AIC and evidence.")
    _add_problem(select, several=True)
    select.set_defaults(max_events=1e6)
    _list(select, "--free", "NAME", "what to fit in each model that has it (default: priors)")
    _switch(select, "--no-evidence", "only fit, which is faster")
    _add_workers(select)
    _add_outputs(select, plot="the differences in AIC and in log evidence")

    compare = command("compare", "comparisons", "Compare methods with a reference, on your data.")
    _add_model(compare)
    _add_data(compare)
    _option(compare, "--repeats", "N", "runs of each particle filter", 20, int)
    study = command("study", "comparisons", "Compare methods with the truth, on simulated data.")
    _add_model(study)
    study.add_argument("--times", required=True, help=_TIMES)
    _option(study, "--at", "TIMES", "other times to score the estimates at")
    _option(study, "--replicates", "N", "simulated data sets", 20, int)
    _option(study, "--checkpoint", "F.jsonl", "save each replicate here, and resume from it")
    for each in (compare, study):
        _list(each, "--methods", "METHOD", f"{_METHODS}; or all (default: lna gpf bootstrap:1000)")
        _option(each, "--reference", "METHOD", "exact, bootstrap:N, bridge:N or none", "auto")
        _add_auto(each)
        _add_workers(each)
        _add_outputs(each, plot="error against run time")
    return parser


def _option(
    parser: Parser, flag: str, value: str, words: str, default: Any = None, kind: type = str
) -> None:
    words += "" if default is None else " (default: %(default)s)"
    parser.add_argument(flag, metavar=value, help=words, default=default, type=kind)


def _switch(parser: Parser, flag: str, words: str) -> None:
    parser.add_argument(flag, action="store_true", help=words)


def _list(parser: Parser, flag: str, value: str, words: str) -> None:
    parser.add_argument(flag, nargs="+", action="extend", default=[], metavar=value, help=words)


def _add_model(parser: Parser, several: bool = False) -> None:
    name, count = ("models", "+") if several else ("model", None)
    words = "a model file, or a name in the catalog"
    parser.add_argument(name, nargs=count, metavar="MODEL", help=words)
    _list(parser, "--set", "NAME=VALUE", "other values for parameters or starting counts")
    _option(parser, "--molecules", "N", "for SBML: molecules in a unit of substance, or 'units'")
    _option(parser, "--seed", "N", "makes random results repeatable", None, int)
    _option(parser, "--max-events", "N", "the most on a path between two times", 1e8, float)


def _add_data(parser: Parser) -> None:
    parser.add_argument("data", metavar="DATA", help="a data file, or a name in the catalog")
    words = "the time column, or several such as year,week (default: the one named like a time)"
    parser.add_argument("--time", action="append", metavar="COL", help=words)
    _option(parser, "--encoding", "NAME", "of the data file, if not as detected: cp1250, say")
    _option(parser, "--time-format", "FORMAT", "how the times are written, where that is unclear")
    _option(parser, "--names-from", "COL", "in a long table, the column of what was measured")
    _option(parser, "--values-from", "COL", "in a long table, the column of the measurements")
    _switch(parser, "--replicates", "rows at one time are readings of the same state")
    _switch(parser, "--snapshots", "each row is another individual, such as a fixed cell")
    _option(parser, "--weights", "COL", "in snapshots, the column of each row's individuals")
    _option(parser, "--by", "COL", "the column that tells series apart")
    _option(parser, "--sheet", "NAME", "the sheet of a workbook that has several tables")
    _list(parser, "--series", "LABEL", "use only these of the series that --by tells apart")


def _add_problem(parser: Parser, several: bool = False) -> None:
    _add_model(parser, several)
    _add_data(parser)
    _option(parser, "--method", "METHOD", _METHODS, AUTO)
    _add_auto(parser)


def _add_auto(parser: Parser) -> None:
    _option(parser, "--tolerance", "X", "auto's error in a mean, in sds (default: 0.1)", kind=float)
    _option(parser, "--budget", "X", "multiplies the work that auto may do", kind=float)


def _add_workers(parser: Parser) -> None:
    _option(parser, "--workers", "N", "processes (default: every core, for long work)", None, int)
    _option(parser, "--scheduler", "ADDRESS", "run on the Dask cluster at this address")


def _add_outputs(parser: Parser, plot: str | None, out: str = "F.csv") -> None:
    _option(parser, "--out", out, "write the result to a file; a table may be .csv, .tsv or .xlsx")
    if plot:
        _option(parser, "--plot", "F.png", f"plot {plot}: .png, .pdf or .svg")
    _switch(parser, "--json", "print JSON, and nothing else")
