"""The ``import`` command: published models from a database."""

from __future__ import annotations

import shlex
from pathlib import Path

from ipmstats.cli.printing import say, write_new
from ipmstats.errors import ModelError, warn
from ipmstats.padrino.catalogue import catalogue
from ipmstats.padrino.model_text import model_text
from ipmstats.padrino.sections import plain_name
from ipmstats.padrino.tables import Database
from ipmstats.padrino.translation import translate


def padrino(folder: Path, ipm_id: str | None, out: Path | None) -> None:
    database = Database(folder)
    if ipm_id is None:
        if out is not None:
            raise ModelError(
                "--out: name the model to write, by its id after the folder. Without --out, they are listed."
            )
        _list(database)
        return
    document, out = translate(database, ipm_id), out or Path(f"{plain_name(ipm_id, ())}.toml")
    write_new(out, model_text(document))
    source = document["source"]
    say("\n".join(filter(None, [f"Wrote {out}: {document['name']}.", source.get("citation")])))
    kinds = [f"  {word}: {path['kind']}" for word, path in document["paths"].items()]
    say("\n".join(["The kind of each path is judged from the database's names and labels:", *kinds]))
    say(f"Then:\n  ipmstats run {shlex.quote(str(out))}")
    for caution in source.get("cautions", ()):
        warn("source-caution", caution)


def _list(database: Database) -> None:
    rows = [("id", "species", "levels", "source")]
    for ipm_id, model in catalogue(database).fillna("").iterrows():
        metadata = database.entry(str(ipm_id))["Metadata"][0]
        authors = metadata.items("authors")
        paper = " ".join([*authors[:1], *["et al."] * (len(authors) > 1), metadata["pub_year"]])
        about = ", ".join(filter(None, [paper.strip(), metadata["population_name"]]))
        rows.append((str(ipm_id), model["species"], str(len(model["levels"]) or ""), about))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    say("\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows))
    say(f"There are {len(rows) - 1} models. To write one as a model file, give its id after the folder.")
