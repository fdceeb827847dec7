"""The command line: `python -m regression --help`."""

import sys
from collections.abc import Sequence

from _grhmc_shared import command
from _grhmc_shared.features import Columns, is_text

from . import fit, load, shrinkage_path, simulate


def _work(job: command.Job) -> None:
    args = job.args
    if args.load:
        result = load(args.load)
        data = result.posterior.attrs
        x, y = job.read_new_rows(job.rows_to_predict(), Columns(data["levels"]), data["target"])
        return job.report_predictions(result.predict(x), x.index, y, "new rows")
    if args.file:
        x, y = job.read_training()
    else:
        job.say("Simulated data: y = 1 + 2 x1 - x2 + 0.5 x3 + N(0, 1), with five idle columns")
        x, y = simulate(seed=args.seed)
    if is_text(y):
        raise ValueError(f"The target '{y.name}' holds text. Classify with python -m nn_models.")
    x_new, y_new = job.read_new_rows(args.test, Columns.of(x), str(y.name)) if args.test else (x, y)
    result = fit(x, y, args.prior_zero, args.slab_variance, **job.options)
    job.report(result.posterior, result.summary())
    what = "test rows" if args.test else "training rows"
    job.report_predictions(result.predict(x_new), x_new.index, y_new, what)
    job.write_figure("coefficients.png", result.plot)
    if args.path and not result.posterior.stats.stopped.startswith("SIG"):
        path = shrinkage_path(x, y, slab_variance=args.slab_variance, **job.options)
        job.write_table("path.csv", path.summary())
        job.write_figure("path.png", path.plot)


def main(argv: Sequence[str] | None = None) -> int:
    p = command.parser("regression", "Spike-and-slab linear regression with exact zeros.")
    command.add_predictor_options(p)
    p.add_argument(
        "--prior-zero", type=float, default=0.5, metavar="P", help="default: %(default)s"
    )
    p.add_argument(
        "--slab-variance", type=float, default=1.0, metavar="V", help="default: %(default)s"
    )
    p.add_argument("--path", action="store_true", help="also fit the shrinkage path over 11 priors")
    return command.run(p, _work, argv)


if __name__ == "__main__":
    sys.exit(main())
