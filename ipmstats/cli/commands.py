"""The commands and their options."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Annotated

import typer

import ipmstats
from ipmstats.cli.printing import say, say_warnings
from ipmstats.defaults import DEFAULT_SEED
from ipmstats.errors import IpmError, collect

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

ModelFile = Annotated[
    Path, typer.Argument(metavar="MODEL", help="A model file, as written by 'ipmstats init'.", show_default=False)
]
DataDir = Annotated[
    Path | None, typer.Option(metavar="DIR", help="The folder of the data files, if it is not the model file's.")
]
Metrics = Annotated[
    list[str] | None,
    typer.Option(
        "--metric",
        metavar="NAME",
        help="A result to calculate, such as lambda, lambda_s (the stochastic growth rate), R0, elasticity, "
        "population or ess. May be repeated.",
    ),
]
Seed = Annotated[int, typer.Option(metavar="S", help="The random seed. The same seed gives the same results.")]
Jobs = Annotated[
    int, typer.Option(metavar="J", help="The number of processes to run in parallel, or -1 for one per core.")
]
Each = Annotated[
    list[str] | None,
    typer.Option(
        metavar="COLUMN",
        help="Fit the model separately to each value of this column, such as species. May be repeated.",
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print the results as JSON, for another program to read.")]


@contextlib.contextmanager
def _working(*, brief: bool = False) -> Iterator[ModuleType]:
    """Warnings go to standard error at the end, and bad input exits 2 with its message."""
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # The matrices are too small to share out.
        os.environ.setdefault(variable, "1")
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", lambda **_: None)(errors="backslashreplace")
    problem, status = None, 2
    with collect() as notices:
        try:
            from ipmstats.cli import actions

            yield actions
        except IpmError as error:
            problem = f"Error: {error}"
        except MemoryError:
            problem = "Error: there is not enough memory. Use a coarser mesh, fewer draws or fewer jobs."
        except KeyboardInterrupt:
            problem, status = "Interrupted. With --out, the same command resumes where this one stopped.", 130
    sys.stdout.flush()
    say_warnings(notices, brief=brief and not problem)
    if problem:
        say(problem, to=sys.stderr)
        raise typer.Exit(status)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"ipmstats {ipmstats.__version__}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Build an integral projection model from a field census, and get its results with confidence intervals.

    Start with 'init' to draft a model file for your census. Then 'check' it, 'compare' its regressions, and 'run' it.
    To see an example first, try 'demo'.
    """


@app.command()
def run(
    model: ModelFile,
    data_dir: DataDir = None,
    metric: Metrics = None,
    each: Each = None,
    bootstrap: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="Give confidence intervals from N bootstrap replicates. Use 1000 or more for a paper."
        ),
    ] = None,
    posterior: Annotated[
        int | None, typer.Option(metavar="N", help="Give intervals from N draws of the Bayesian posterior.")
    ] = None,
    normal: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="Give quick intervals from N draws of the normal approximation to the estimates."
        ),
    ] = None,
    by: Annotated[
        str | None,
        typer.Option(
            metavar="UNIT",
            help="What the bootstrap resamples: individual, row, year, year+individual, parametric, or a column "
            "such as plot. The default is individual, or row for data with no ids.",
        ),
    ] = None,
    strata: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="Resample within each value of this column. May be repeated."),
    ] = None,
    reselect: Annotated[
        bool,
        typer.Option(
            "--reselect", help="Choose among each rate's candidates by AIC again in every bootstrap replicate."
        ),
    ] = False,
    interval: Annotated[
        str,
        typer.Option(
            metavar="KIND", help="The kind of interval: percentile, bc (bias-corrected) or bca (also accelerated)."
        ),
    ] = "percentile",
    level: Annotated[float, typer.Option(metavar="P", help="The confidence level of the intervals.")] = 0.95,
    years: Annotated[
        int | None,
        typer.Option(metavar="T", help="How many years to simulate for lambda_s and the like; by default about 5,000."),
    ] = None,
    seed: Seed = DEFAULT_SEED,
    jobs: Jobs = 1,
    cluster: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask cluster whose scheduler has this address.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write a report in this folder. An interrupted run resumes from it."),
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the results of a different run in the --out folder.")
    ] = False,
    json: Json = False,
) -> None:
    """Fit a model and print its metrics, with intervals if asked."""
    with _working(brief=True) as actions:
        counts = {"bootstrap": bootstrap, "posterior": posterior, "normal": normal}
        resampling = {"by": by, "strata": strata or None, "reselect": reselect}
        drawing = actions.DrawOptions.of(counts, resampling, interval, level, jobs, cluster)
        actions.run(model, data_dir, each or [], metric or [], drawing, seed, years, out, overwrite, json)


@app.command()
def compare(
    models: Annotated[
        list[Path],
        typer.Argument(
            metavar="MODEL...",
            help="One model file, to compare regressions within it; or several, to compare whole models.",
        ),
    ],
    data_dir: DataDir = None,
    rate: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Compare regressions for this rate only. May be repeated.")
    ] = None,
    submodels: Annotated[
        bool, typer.Option("--submodels", help="Also try each formula with some of its terms dropped.")
    ] = False,
    smooths: Annotated[
        bool, typer.Option("--smooths", help="Also try each formula with smooth curves in place of straight lines.")
    ] = False,
    metric: Metrics = None,
    each: Each = None,
    seed: Seed = DEFAULT_SEED,
    json: Json = False,
) -> None:
    """Compare alternative regressions, or whole models, by AIC.

    List the alternatives for a rate under its 'candidates' in the model file, or use --submodels or --smooths.
    """
    with _working() as actions:
        actions.compare(models, data_dir, each or [], rate or [], submodels, smooths, metric or [], seed, json)


@app.command()
def check(model: ModelFile, data_dir: DataDir = None, each: Each = None, jobs: Jobs = 1, json: Json = False) -> None:
    """Look for problems in the data and the model.

    This shows the rows that each rate uses, lists suspect records, tests the mesh, and compares the kernel's
    predictions with the census. Run it before you trust any result.
    """
    with _working() as actions:
        actions.check(model, data_dir, each or [], jobs, json)


@app.command()
def init(
    census: Annotated[
        list[Path],
        typer.Argument(
            metavar="CENSUS...",
            help="The data file. If each census has its own file, list them or give a pattern such as 'census*.csv'.",
            show_default=False,
        ),
    ],
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The model file to write. By default it is named after the data file."),
    ] = None,
    keys: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="Say how to read the data, as in sheet=Data, or answer a question, as in size=2. May be repeated.",
        ),
    ] = None,
) -> None:
    """Draft a model file from your census.

    This works out what each column means, fits the draft, and asks about anything that the data do not settle.
    It never overwrites a file.
    """
    with _working():
        from ipmstats.cli import drafting

        drafting.init(census, out, keys or [])


importers = typer.Typer(no_args_is_help=True, rich_markup_mode=None, help="Write a published model as a model file.")
app.add_typer(importers, name="import")


@importers.command()
def padrino(
    folder: Annotated[
        Path,
        typer.Argument(
            metavar="FOLDER",
            help="The folder of the database's tables, as from 'ipmstats fetch padrino'.",
            show_default=False,
        ),
    ],
    ipm_id: Annotated[
        str | None, typer.Argument(metavar="[ID]", help="The model to import. Omit it to list the models.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The model file to write; by default ID.toml.")
    ] = None,
) -> None:
    """List the models of the PADRINO database, or write one as a model file."""
    with _working():
        from ipmstats.cli import importing

        importing.padrino(folder, ipm_id, out)


@app.command()
def fetch(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="The data set to download. Omit it to list them.")
    ] = None,
    data_dir: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The folder to download to; by default your user cache.")
    ] = None,
) -> None:
    """Download a public data set."""
    with _working() as actions:
        actions.fetch(name, data_dir)


@app.command()
def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the report.")] = Path("ipmstats-demo"),
    seed: Seed = DEFAULT_SEED,
    jobs: Jobs = 1,
) -> None:
    """Run an example analysis of a simulated census.

    The true values are known, so you can compare the results with them.
    """
    with _working() as actions:
        actions.demo(out, seed, jobs)
