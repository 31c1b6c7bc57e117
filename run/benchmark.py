"""Make the figures of docs/performance.md: Markdown tables on standard output, and JSON files."""

import argparse
import os
from pathlib import Path

from benchmarks.actuators import actuators
from benchmarks.applications import applications
from benchmarks.campaign import campaign
from benchmarks.cost import cost
from benchmarks.flow import flow
from benchmarks.gallery import gallery
from benchmarks.hard import hard
from benchmarks.heat import heat
from benchmarks.paper import paper
from benchmarks.peers import peers
from benchmarks.plot import plot
from benchmarks.processes import CHECKOUT
from benchmarks.random_actuation import actuation
from benchmarks.random_groups import groups
from benchmarks.random_programs import programs
from benchmarks.random_systems import systems
from benchmarks.random_transients import transients
from benchmarks.ranks import ranks
from benchmarks.scale import scale
from benchmarks.scenarios import risks, scenarios
from benchmarks.selection import Selection
from benchmarks.standard_sets import maros, netlib
from benchmarks.state_bounds import bounds

SUITES = {
    suite.__name__: suite
    for suite in (
        maros,
        netlib,
        applications,
        programs,
        groups,
        campaign,
        systems,
        transients,
        actuation,
        risks,
        scale,
        cost,
        bounds,
        flow,
        heat,
        hard,
        actuators,
        scenarios,
        peers,
        paper,
        gallery,
        ranks,
        plot,
    )
}
NEED_DATA = {"maros", "netlib", "applications"}


def positive(text: str) -> int:
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def make_parser() -> argparse.ArgumentParser:
    suites = "\n".join(f"  {name:13} {suite.__doc__}" for name, suite in SUITES.items())
    parser = argparse.ArgumentParser(
        description=__doc__, epilog=f"suites:\n{suites}", formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("suites", nargs="*", metavar="SUITE", help="the suites to run (default: all)")
    add("--quick", action="store_true", help="tiny sizes and few cases, to see that everything runs")
    add("--case", dest="cases", nargs="+", default=[], metavar="PATTERN", help="only these, such as 'CONT*'")
    add("--solver", dest="solvers", nargs="+", default=[], metavar="NAME", help="only these (ours is pmm)")
    add("--table", dest="tables", nargs="+", default=[], metavar="NAME", help="only these tables of a suite")
    add("--cells", nargs="+", type=positive, default=[], metavar="N", help="cells a side, for control cases")
    add("--set", nargs="+", default=[], metavar="OPTION[=VALUE]", help="our options, such as pmm_monitor")
    add(
        "--limit", type=positive, metavar="SECONDS", help="for one solve (default: 60, or 600 for large ones)"
    )
    add("--cutoff", type=float, default=3, metavar="K", help="`peers` stop at K times our time (default: 3)")
    add("--repeat", type=positive, default=1, metavar="N", help="medians of N runs, for times of control")
    add("--jobs", type=positive, default=1, metavar="N", help="public test problems to solve side by side")
    add("--ranks", type=positive, default=1, metavar="N", help="for campaign, actuation, programs and groups")
    data = os.environ.get("PMM_DATA", CHECKOUT.parent / "shared" / "data")
    add("--data", type=Path, default=data, metavar="DIR", help="public test sets (default: %(default)s)")
    add("--results", type=Path, metavar="DIR", help="for the JSON files (default: benchmarks/results)")
    return parser


def main() -> None:
    parser = make_parser()
    options = vars(parser.parse_args())
    suites = options.pop("suites") or list(SUITES)
    if unknown := set(suites) - set(SUITES):
        parser.error(f"no suite is called {min(unknown)}; choose from {', '.join(SUITES)}")
    if NEED_DATA & set(suites) and not options["data"].is_dir():
        parser.error(f"no test data in {options['data']}: give --data, or name suites that need none")

    settings = (setting.lstrip("-").partition("=") for setting in options.pop("set"))
    results = options["results"] or CHECKOUT / "benchmarks" / "results" / (
        "quick" if options["quick"] else ""
    )
    options |= {"data": options["data"].resolve(), "results": results.resolve()}
    selection = Selection(**options, parameters={name: value or None for name, _, value in settings})
    for suite in suites:
        SUITES[suite](selection)


if __name__ == "__main__":
    main()
