"""The commands and their flags."""

from argparse import ArgumentParser, BooleanOptionalAction, RawDescriptionHelpFormatter
from typing import Any, NoReturn

from gqr import __version__
from gqr.api import METHODS, CompareCall, DidCall
from gqr.cli import demo, fit, replicate
from gqr.cli.flags import add_flags
from gqr.io.read import READABLE
from gqr.replicate.birth_weight.data import UNDATED
from gqr.simulate.births import DEFAULT_SCALE

EXAMPLE = """example:
  gqr fit "score ~ age | teacher_years | class_size ~ small" star.csv \\
      --group classroom --cluster school --at mean --out table.tex --out figure.pdf

Lists take commas, as in --group state,year."""

DID_EXAMPLE = """example:
  gqr did "wage ~ age" people.dta --unit state --time year --adopted first_year \\
      --by event --leads 3 --out table.tex --out figure.pdf --rollout rollout.pdf"""


class _Parser(ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today could become ambiguous in a later version.
        super().__init__(**settings, allow_abbrev=False, formatter_class=RawDescriptionHelpFormatter)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"gqr: error: {message}\nSee `{self.prog} --help`.\n")


def parser() -> ArgumentParser:
    main = _Parser(prog="gqr", description="Quantile regression with group-level treatments.")
    main.add_argument("--version", action="version", version=f"gqr {__version__}")
    commands = main.add_subparsers(required=True, metavar="COMMAND")
    commands.add_parser("demo", help="fit simulated data, and show the estimates beside the truth").set_defaults(
        run=demo.run
    )
    _add_fit(commands.add_parser("fit", help="fit a model to a data file", epilog=EXAMPLE))
    _add_did(commands.add_parser("did", help="fit a treatment that units adopt at different dates", epilog=DID_EXAMPLE))
    _add_replicate(commands.add_parser("replicate", help="replicate the papers' tables and studies"))
    return main


def _several(command: ArgumentParser, flag: str, metavar: str, text: str) -> None:
    command.add_argument(flag, action="extend", nargs="+", metavar=metavar, help=text)


def _add_fit(command: ArgumentParser) -> None:
    command.set_defaults(run=fit.run)
    command.add_argument("formula", metavar="FORMULA", help='"y ~ micro | group | endog ~ instruments", in quotes')
    command.add_argument("file", metavar="FILE", help=READABLE)
    command.add_argument(
        "--method",
        default="all",
        type=str.lower,
        choices=[*METHODS, "compliers", "all"],
        help="default: all, which is clp, md and, without --below, chen",
    )
    add_flags(command, CompareCall, names_methods=True)
    command.add_argument("--by", metavar="COLUMN", help="fit each of its values apart, and show them side by side")
    _add_robustness(command)
    _add_output(command)
    _add_reading(command)


def _add_did(command: ArgumentParser) -> None:
    command.set_defaults(run=fit.run_did)
    command.add_argument("formula", metavar="FORMULA", help='"y ~ micro | controls", in quotes, without the treatment')
    command.add_argument("file", metavar="FILE", help=READABLE)
    add_flags(command, DidCall)
    command.add_argument("--rollout", metavar="FILE", help="a picture of the roll-out (.pdf .png .svg)")
    command.add_argument(
        "--synthetic", metavar="FILE", help="a figure of the first cohort, its synthetic control and the placebos"
    )
    _add_robustness(command)
    _add_output(command)
    _add_reading(command)


def _add_robustness(command: ArgumentParser) -> None:
    command.add_argument("--permutation", metavar="TERM", help="its permutation p-values and intervals")
    _several(command, "--strata", "COLUMN", "within which --permutation lets the clusters trade")
    command.add_argument("--sensitivity", metavar="TERM", help="its intervals if an event study's trends may part")
    command.add_argument("--bounds", nargs="+", type=float, metavar="M", help="for --sensitivity; default: 0 to 2")


def _add_output(command: ArgumentParser) -> None:
    _several(command, "--keep", "TERM", "the terms to show; * stands for any text")
    command.add_argument(
        "--out",
        action="append",
        default=[],
        metavar="FILE",
        help="a table (.tex .txt .md .html .csv .docx .xlsx), a figure (.pdf .png .svg) or the fit (.gqr); "
        "may be repeated",
    )


def _add_reading(command: ArgumentParser) -> None:
    reading = command.add_argument_group("reading FILE", "What these leave open is found from the file.")
    reading.add_argument("--sep", metavar="SIGN", help="the separator of a text file: one sign, tab or whitespace")
    reading.add_argument("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    reading.add_argument("--encoding", metavar="NAME", help="of the file's text, such as cp1250")
    reading.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")
    reading.add_argument("--member", metavar="NAME", help="the file in an archive, or the data frame in an .RData file")
    reading.add_argument("--labels", action=BooleanOptionalAction, help="read labelled values as labels, or as codes")


def _add_replicate(command: ArgumentParser) -> None:
    studies = command.add_subparsers(required=True, metavar="STUDY")

    def study(name: str, text: str, run: Any) -> ArgumentParser:
        one = studies.add_parser(name, help=text, description=f"Replicate {text}.")
        one.set_defaults(run=run)
        one.add_argument("--out", default=f"gqr-{name}", metavar="FOLDER", help="default: %(default)s")
        one.add_argument("--seed", type=int, default=0, help="of simulated data and bands; default: 0")
        return one

    tables = study("tables", "the three papers' simulation tables", replicate.tables)
    tables.add_argument("--quick", action="store_true", help="few draws, for a first look")
    tables.add_argument("--draws", type=int, metavar="N", help="default: 1,000 for CLP, 2,000 for the others")
    tables.add_argument("--papers", nargs="+", choices=["clp", "md", "chen"], default=["clp", "md", "chen"])
    tables.add_argument("--processes", type=int, metavar="N", help="default: all cores")
    adh = study("adh", "the China trade shock, as in CLP's section 6", replicate.adh)
    adh.add_argument("--workfile", metavar="FILE", help="workfile_china.dta; without any file, all data are simulated")
    adh.add_argument("--quantile-file", metavar="FILE", help="CLP_regression_data.dta")
    _several(adh, "--micro", "FILE", "workers: czone (or statefip and puma), year, log_wage, sex and weight")
    _several(adh, "--crosswalks", "FILE", "for workers by puma: cw_puma1990_czone.dta and cw_puma2000_czone.dta")
    adh.add_argument("--shares", metavar="FILE", help="for errors by sector: czone, yr (or t2), sic and share")
    adh.add_argument("--simulated", action="store_true", help="label the given files as simulated")
    stamps = study(
        "food-stamps", "food stamps and birth weight, as in Melly and Pons's section 6", replicate.food_stamps
    )
    _several(stamps, "--births", "FILE", "one file, or one a year; without any file, all data are simulated")
    stamps.add_argument("--rollout", metavar="FILE", help="each county's start date, as in foodstamps.dta")
    stamps.add_argument("--controls", metavar="FILE", help="by county and year")
    stamps.add_argument("--crosswalk", metavar="FILE", help="nat_cwalk.dta: from NBER's county codes to FIPS codes")
    stamps.add_argument("--undated", choices=UNDATED, help="counties with no start date are never treated, or dropped")
    stamps.add_argument("--no-beyond", dest="beyond", action="store_false", help="leave out what the paper lacks")
    stamps.add_argument(
        "--scale", type=float, metavar="SHARE", help=f"the stand-in's share of the real size; default: {DEFAULT_SCALE}"
    )
    stamps.add_argument("--simulated", action="store_true", help="label the given files as simulated")
