"""A model as it prints: its stages, rates and paths."""

from __future__ import annotations

import pandas as pd

from ipmstats.model.description import Description
from ipmstats.model.rates import rate_in_words
from ipmstats.results import Block


def overview(model: Description) -> list[Block]:
    stages = "; ".join(f"{name} ({', '.join(stage.states) or 'no state'})" for name, stage in model.stages.items())
    rates = pd.DataFrame({"is": {name: rate_in_words(rate) for name, rate in model.rates.items()}})
    paths = pd.DataFrame.from_dict(
        {
            name: {
                "kind": "unsplit" if path.unsplit else "birth" if path.birth else "survival",
                **({"from": path.source, "to": path.target} if len(model.stages) > 1 else {}),
                "rate": path.rate.text,
                "next": ", ".join(f"{state}: {rate}" for state, rate in path.next.items()),
            }
            for name, path in model.paths.items()
        },
        orient="index",
    )
    tables = [rates.rename_axis(columns="rate")] if model.rates else []
    each = [f"Fitted for each level of: {', '.join(model.each)}"] if model.each else []
    source = ["\n".join(f"{key}: {text}" for key, text in model.source.items())] if model.source else []
    return [f"Model: {model.name}", *source, *each, f"Stages: {stages}", *tables, paths.rename_axis(columns="path")]
