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
from ipmstats.cli.printing import say
from ipmstats.defaults import DEFAULT_SEED
from ipmstats.errors import IpmError, collect

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

ModelFile = Annotated[Path, typer.Argument(metavar="MODEL", help="A model file.", show_default=False)]
DataDir = Annotated[Path | None, typer.Option(metavar="DIR", help="Where the data files are, if not beside the model.")]
Metrics = Annotated[
    list[str] | None,
    typer.Option(
        "--metric", metavar="NAME", help="lambda, lambda_s, R0, elasticity, population, ess... May be repeated."
    ),
]
Seed = Annotated[int, typer.Option(metavar="S", help="Drives every random choice, the sequence of years included.")]
Jobs = Annotated[int, typer.Option(metavar="J", help="Worker processes; -1 for every core.")]
Each = Annotated[
    list[str] | None,
    typer.Option(metavar="COLUMN", help="Fit each level apart, such as each species. May be repeated."),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


@contextlib.contextmanager
def _working() -> Iterator[ModuleType]:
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
    for message in [*(f"Warning {notice}" for notice in notices), *filter(None, [problem])]:
        say(message, to=sys.stderr)
    if problem:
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
    """Integral projection models, from a field census to growth rates and strategies with intervals."""


@app.command()
def run(
    model: ModelFile,
    data_dir: DataDir = None,
    metric: Metrics = None,
    each: Each = None,
    bootstrap: Annotated[int | None, typer.Option(metavar="N", help="Intervals from N resamples.")] = None,
    posterior: Annotated[int | None, typer.Option(metavar="N", help="Intervals from N posterior draws.")] = None,
    normal: Annotated[int | None, typer.Option(metavar="N", help="Intervals from N normal draws.")] = None,
    by: Annotated[
        str | None,
        typer.Option(
            metavar="UNIT", help="Resample by individual, row, year, year+individual, parametric, or a column."
        ),
    ] = None,
    strata: Annotated[list[str] | None, typer.Option(metavar="COLUMN", help="Resample within its levels.")] = None,
    reselect: Annotated[bool, typer.Option("--reselect", help="Repeat the AIC choice in each resample.")] = False,
    interval: Annotated[str, typer.Option(metavar="KIND", help="percentile, bc or bca.")] = "percentile",
    level: Annotated[float, typer.Option(metavar="P", help="The level of the intervals.")] = 0.95,
    years: Annotated[
        int | None, typer.Option(metavar="T", help="The years of a long run; about 5,000 if not given.")
    ] = None,
    seed: Seed = DEFAULT_SEED,
    jobs: Jobs = 1,
    cluster: Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to run on.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write a report here, and resume from it.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the results of another run in DIR.")] = False,
    json: Json = False,
) -> None:
    """Fit a model and print its metrics, with intervals if asked."""
    with _working() as actions:
        counts = {"bootstrap": bootstrap, "posterior": posterior, "normal": normal}
        resampling = {"by": by, "strata": strata or None, "reselect": reselect}
        drawing = actions.DrawOptions.of(counts, resampling, interval, level, jobs, cluster)
        actions.run(model, data_dir, each or [], metric or [], drawing, seed, years, out, overwrite, json)


@app.command()
def compare(
    models: Annotated[list[Path], typer.Argument(metavar="MODEL...", help="One model, or several to compare whole.")],
    data_dir: DataDir = None,
    rate: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Only this rate. May be repeated.")] = None,
    submodels: Annotated[bool, typer.Option("--submodels", help="Compare each formula with its submodels.")] = False,
    smooths: Annotated[bool, typer.Option("--smooths", help="Compare each formula with its smooth forms.")] = False,
    metric: Metrics = None,
    each: Each = None,
    seed: Seed = DEFAULT_SEED,
    json: Json = False,
) -> None:
    """Compare each rate's candidates, or whole models, by AIC."""
    with _working() as actions:
        actions.compare(models, data_dir, each or [], rate or [], submodels, smooths, metric or [], seed, json)


@app.command()
def check(model: ModelFile, data_dir: DataDir = None, each: Each = None, jobs: Jobs = 1, json: Json = False) -> None:
    """Audit the data and the model, without a long run."""
    with _working() as actions:
        actions.check(model, data_dir, each or [], jobs, json)


@app.command()
def init(
    census: Annotated[
        list[Path],
        typer.Argument(
            metavar="CENSUS...",
            help="A census file; or one for each census, as a list or a pattern.",
            show_default=False,
        ),
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The model file; by default named after the census.")
    ] = None,
    keys: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="KEY=VALUE", help="A key of the table, such as sheet=Data, or the answer to a question."
        ),
    ] = None,
) -> None:
    """Draft a model file for a census, try it, and ask what the values leave open."""
    with _working():
        from ipmstats.cli import drafting

        drafting.init(census, out, keys or [])


importers = typer.Typer(no_args_is_help=True, rich_markup_mode=None, help="Write a published model as a model file.")
app.add_typer(importers, name="import")


@importers.command()
def padrino(
    folder: Annotated[
        Path, typer.Argument(metavar="FOLDER", help="The database's folder or workbook.", show_default=False)
    ],
    ipm_id: Annotated[str | None, typer.Argument(metavar="[ID]", help="Without it, list the models.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="The model file; by default ID.toml.")] = None,
) -> None:
    """List the models of the PADRINO database, or write one as a model file."""
    with _working():
        from ipmstats.cli import importing

        importing.padrino(folder, ipm_id, out)


@app.command()
def fetch(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="Without it, list the data sets.")] = None,
    data_dir: Annotated[Path | None, typer.Option(metavar="DIR", help="Where to keep it; by default a cache.")] = None,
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
    """Run the whole job on a small simulated census, whose true values are known."""
    with _working() as actions:
        actions.demo(out, seed, jobs)
