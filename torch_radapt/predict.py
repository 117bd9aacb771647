"""Solve new cases on the meshes that a trained run predicts."""

import sys

from .commands import results
from .commands.shell import Arguments, assignments, guarded, new_parser, parse
from .errors import InputError
from .runs import load


def _predict(arguments: Arguments) -> None:
    parser = new_parser("predict", __doc__)
    parser.add_argument("run", help="A folder that fit wrote.")
    parser.add_argument("--tolerance", type=float, help="Instead of --elements: the relative error to reach.")
    parser.add_argument("--correct", action="store_true", help="Improve each mesh by L-BFGS-B.")
    parser.add_argument("--problem", metavar="MODULE:NAME", help="Import the problem, if it is Python code.")
    parser.add_argument("--show", action="store_true", help="Open a figure with a slider for each parameter.")
    results.add_flags(parser)
    flags = parse(parser, arguments)
    if flags.elements and flags.tolerance is not None:
        raise InputError("give either --elements or --tolerance")
    model = load(flags.run, flags.problem).to(results.device_of(flags))
    counts = flags.elements or [model.levels[-1] if flags.tolerance is None else None]
    if flags.show:
        if flags.tolerance is not None or flags.table or flags.uniform or flags.correct:
            raise InputError("--show goes with --elements and --at only: leave out the other flags")
        model.explore(counts[0], assignments(flags.at))
        return
    options = {"tolerance": flags.tolerance, "uniform": flags.uniform, "correct": flags.correct}
    results.solve_and_report(flags, model.problem, model.degree, counts, lambda at, n: model.solve(at, n, **options))


def main(arguments: Arguments = None) -> int:
    return guarded(_predict, arguments)


if __name__ == "__main__":
    sys.exit(main())
