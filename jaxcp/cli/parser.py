"""The commands and their options. An option that is not given is absent from the result."""

import argparse
from typing import Any, NoReturn

from jaxcp import __version__
from jaxcp.bayes.families import FAMILIES

DATASETS = ("nile", "co2", "elnino", "gistemp", "great_lakes", "snowfall")
TESTS = (
    *("fmax", "welch", "sic", "mcusum", "robbins", "pettitt", "buishand", "trend", "likelihood"),
    *("multivariate", "transition"),
)
_COMMANDS = {
    "compare": "a p-value beside a posterior, for one change",
    "test": "one test of no change",
    "segment": "how many changes there are, and where",
    "explain": "did it stay put, drift, jump or bend?",
    "screen": "test each of many columns, and control the false discovery rate",
    "regional": "did a region of correlated series change, and which took part?",
    "homogenise": "find and remove each station's own breaks, against its neighbours",
}
OF_MANY = ("screen", "regional", "homogenise")  # the commands that take each column as a series


class UsageError(Exception):
    """The arguments are wrong, whatever the data."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings, allow_abbrev=False, argument_default=argparse.SUPPRESS)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see {self.prog} --help")


def make_parser() -> argparse.ArgumentParser:
    """The parser for ``jaxcp``."""
    parser = _Parser(
        prog="jaxcp",
        description="Did this series change, and where?",
        epilog="Try: jaxcp compare nile",
    )
    parser.add_argument("--version", action="version", version=f"jaxcp {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, purpose in _COMMANDS.items():
        usage = f"jaxcp {name} DATA [options]"
        texts: dict[str, Any] = {"help": purpose, "description": purpose, "usage": usage}
        command = commands.add_parser(
            name, aliases=["homogenize"] * (name == "homogenise"), **texts
        )
        command.set_defaults(command=name)
        _add_data(command.add_argument_group("data"))
        _add_preparation(command.add_argument_group("preparation").add_argument)
        add_model = _add_network if name == "homogenise" else _add_model
        add_model(command.add_argument_group("model").add_argument, name)
        _add_test(command.add_argument_group("test").add_argument, name)
        if name in ("compare", "explain", "screen", "regional", "homogenise"):
            _add_posterior(command.add_argument_group("posterior").add_argument, name)
        if name == "segment":
            _add_search(command.add_argument_group("search").add_argument)
        add = command.add_argument_group("output").add_argument
        add("--json", action="store_true", help="print the result as JSON")
        if name == "screen":
            add("--output", metavar="FILE", help="save the table as out.csv, or as NetCDF, out.nc")
        if name == "regional":
            add("--output", metavar="FILE", help="save each series' figures as out.csv or out.nc")
        if name == "homogenise":
            add("--output", metavar="FILE", help="save the adjusted records as out.csv or out.nc")
            add(
                "--breaks",
                metavar="FILE",
                help="save the breaks; default: out_breaks.csv beside it",
            )
            add("--station", metavar="NAME", help="draw this station, and not all the breaks")
        add("--plot", metavar="FILE", help="save a figure, such as out.png, out.pdf or out.svg")
        add("--title", metavar="TEXT", help="of the figure")
        add("--units", metavar="TEXT", help="of y, for the figure")
    return parser


def _add_data(group: Any) -> None:
    add = group.add_argument
    sources = f"a text, xlsx or NetCDF file, - for standard input, or one of {', '.join(DATASETS)}"
    add("source", metavar="DATA", help=sources)
    add("--y", action="append", metavar="COLUMNS", help="the series, by name or number from 1")
    add("--x", metavar="COLUMNS", help="time or a gradient; default: the file's dates or years")
    add("--where", action="append", metavar="COLUMN=VALUE", help="keep such rows; may be repeated")
    add("--by", action="append", metavar="COLUMNS", help="a series for each site or other value")
    add("--pool", action="store_true", help="rows of one date are replicates, whatever differs")
    undetected = ("censor", "half", "zero", "limit")
    add("--non-detects", choices=undetected, help="what a value like <0.5 becomes")
    add("--na", action="append", metavar="CODE", help="a code for a gap; may be repeated")
    order = group.add_mutually_exclusive_group().add_argument
    order("--dayfirst", action="store_true", help="01/02/2003 is in February")
    order("--monthfirst", action="store_true", help="01/02/2003 is in January")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, . or ,")
    add("--encoding", metavar="NAME", help="the encoding of text; default: detected")
    add("--sheet", metavar="NAME", help="a workbook's sheet, by name or number from 1")
    add("--skip-rows", type=int, metavar="N", help="the lines above the table; default: found")


def _add_preparation(add: Any) -> None:
    add("--from", metavar="LABEL", help="the first year, date or x to keep")
    add("--to", metavar="LABEL", help="the last")
    summaries = ("mean", "total", "max", "min")
    add("--annual", choices=summaries, help="of each year; an incomplete one becomes a gap")
    water = {"nargs": "?", "const": 10, "type": int, "metavar": "MONTH"}
    add("--water-year", **water, help="years start in this month; default: 10, October")
    add("--months", type=_months, metavar="NUMBERS", help="a season to take, such as 12,1,2")
    add("--coverage", type=float, metavar="SHARE", help="of a year that is enough; default: 1")
    add("--no-fill", action="store_true", help="ignore the time of year of what is missing")
    add("--log", action="store_true", help="analyse the natural logarithm")
    add("--reference", action="append", metavar="COLUMNS", help="subtract these neighbours' mean")


def _add_model(add: Any, command: str) -> None:
    several = {"action": "extend", "type": _items}
    if command == "explain":
        shapes = "constant, trend, curve, step, step on trend, bend, steps, bends; default: all"
        add("--shapes", **several, metavar="NAMES", help=f"two or more of {shapes}")
    elif command == "regional":
        add("--trend", type=int, metavar="DEGREE", help="of each series; needs --changes level")
        add("--changes", **several, metavar="TERMS", help="level")
    else:
        add("--trend", type=int, metavar="DEGREE", help="of the polynomial in x; default: 0")
        terms = "level, slope, trend, season, covariates, a covariate, variance; default: the mean"
        add("--changes", **several, metavar="TERMS", help=f"what may change, of {terms}")
        add("--continuous", action="store_true", help="the pieces of the trend join")
        add("--family", choices=FAMILIES, metavar="NAME", help=f"of {', '.join(FAMILIES)}")
        common = "the family's parameters that do not change, or none; default: a GEV's shape"
        add("--shared", **several, metavar="NAMES", help=common)
        add("--exposure", metavar="COLUMN", help="the effort, area or trials behind each count")
    add("--period", type=_period, metavar="STEPS", help="the length of the season: year, or say 12")
    add("--harmonics", type=int, metavar="N", help="sine-cosine pairs; default: seasonal effects")
    add("--covariates", action="append", metavar="COLUMNS", help="further regressors")
    add("--weights", metavar="COLUMN", help="inverse variances, for known measurement errors")
    add("--known-changes", **several, metavar="LABELS", help="the last x before each known shift")
    add(
        "--errors", type=_errors, metavar="KIND", help="auto (default), ar, iid, or ARMA orders P,Q"
    )
    add("--min-size", type=number, metavar="N", help="the fewest points in a regime, or a share")


def _add_network(add: Any, _: str) -> None:
    several = {"action": "extend", "type": _items}
    places = "a CSV file of station names, with x and y or lat and lon"
    add("--coordinates", metavar="FILE", help=places)
    dates = "the last x before each documented change: STATION=LABEL, or LABEL for all stations"
    add("--known-changes", **several, metavar="LABELS", help=dates)
    add("--changes", **several, metavar="TERMS", help="level, or level,season (default)")
    add("--period", type=_period, metavar="STEPS", help="rows in a year, if x has no dates")
    add("--harmonics", type=int, metavar="N", help="of the season, that a break moves; default: 1")
    add("--errors", choices=("auto", "ar", "iid"), help="default: auto")


def _add_test(add: Any, command: str) -> None:
    default = 9999 if command in ("compare", "test") else 999
    add("--n-resamples", type=int, metavar="N", help=f"replicates; default: {default}")
    add("--seed", type=int, metavar="N", help="default: 0")
    if command in ("explain", "regional", "homogenise"):
        return
    names: tuple[str, ...] = TESTS[:-2] if command == "screen" else TESTS
    names = tuple(name for name in names if name != "trend" or command in ("test", "screen"))
    count = "several, the first of which leads" if command == "compare" else "one"
    which = f"{count}, of {', '.join(names)}; default: what fits the model"
    add("--test", action="extend", type=_items, metavar="NAME", help=which)
    add("--null", metavar="NAME", help="bootstrap (default), permutation, gaussian, wild, ...")
    if command != "segment":
        add("--at", metavar="LABEL", help="fmax: the last x before a change known in advance")
        add("--max-changes", type=int, metavar="N", help="mcusum: at most so many; default: 3")
    searches = "mcusum: exhaustive (default), phase, cart, ace, or labels"
    add("--candidates", type=_items, metavar="WHICH", help=searches)
    forms = "robbins: arma (default), bartlett or ols; buishand: u (default), q or range"
    add("--statistic", choices=("arma", "bartlett", "ols", "u", "q", "range"), help=forms)
    add(
        "--dependence", choices=("bayes", "likelihood", "plugin"), help="fmax; default: by --errors"
    )
    add("--bandwidth", type=int, metavar="LAGS", help="robbins, with --statistic bartlett")
    if command != "screen":
        add("--n-components", type=int, metavar="N", help="multivariate: principal components")
        add("--metric", choices=("d1", "d2", "d3", "d4"), help="transition; default: d1")
        add("--conditional", action="store_true", help="transition: compare P(to | from)")
        add("--scale", type=int, metavar="MONTHS", help="transition: y is rainfall; use its SPI")


def _add_posterior(add: Any, command: str) -> None:
    if command == "homogenise":
        add("--n-chains", type=int, metavar="N", help="a multiple of 8; default: 16")
        add("--n-draws", type=int, metavar="N", help="draws kept a chain; default: 25")
        return
    if command == "compare":
        add(
            "--method",
            choices=("auto", "exact", "nuts", "importance"),
            help="default: exact where it exists",
        )
        add("--n-draws", type=int, metavar="N", help="NUTS: draws kept a chain; default: 500")
        add("--n-warmup", type=int, metavar="N", help="NUTS: tuning steps a chain; default: 200")
    elif command == "screen":
        add("--no-posterior", action="store_true", help="leave out the probability of a change")
        add("--intervals", action="store_true", help="add 95%% intervals for the date and size")
        add("--field", action="store_true", help="do more series reject than chance would give?")
    elif command == "explain":
        add("--n-draws", type=int, metavar="N", help="steps of a chain over knots; default: 100")
    add("--effect-size", type=float, metavar="SD", help="prior size of a change; default: 1")
    add("--odds", type=float, metavar="ODDS", help="prior odds of a change; default: 1")


def _add_search(add: Any) -> None:
    add("--method", choices=("auto", "optimal", "binary"), help="default: optimal where it applies")
    add("--n-changes", type=int, metavar="N", help="find exactly so many")
    add("--max-changes", type=int, metavar="N", help="find at most so many")
    add("--alpha", type=float, metavar="LEVEL", help="the rate of false alarms; default: 0.05")
    add("--min-share", type=float, metavar="SHARE", help="keep the changes that explain this much")


def number(text: str) -> float:
    """A whole number if the text is one, else a float."""
    try:
        return int(text)
    except ValueError:
        return float(text)


def _period(text: str) -> float | str:
    try:
        return text if text == "year" else number(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not year or a number") from None


def _months(text: str) -> list[int]:
    if not all(item.isdecimal() for item in _items(text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not months like 12,1,2")
    return [int(item) for item in _items(text)]


def _items(text: str) -> list[str]:
    return [item.strip() for item in text.split(",")]


def _errors(text: str) -> str | tuple[int, ...]:
    orders = _items(text)
    if len(orders) == 2 and all(order.isdecimal() for order in orders):
        return tuple(map(int, orders))
    if text not in ("auto", "ar", "iid"):
        raise argparse.ArgumentTypeError(f"{text!r} is not auto, ar, iid or ARMA orders like 2,0")
    return text
