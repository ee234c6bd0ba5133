"""Regressions on a table, or on its totals, that is corrected for the individuals that were missed."""

from __future__ import annotations

import numpy as np

from ipmstats.arrays import Array
from ipmstats.census.correction import Correction, require_known
from ipmstats.errors import ModelError
from ipmstats.model.regression import RegressionSpec
from ipmstats.rates.regression import DesignMatrices
from ipmstats.rates.rows import RowSelection


def correcting_weights(spec: RegressionSpec, correction: Correction | None) -> Array | None:
    """For each row of the table; None if the rate needs none."""
    if correction is None:
        return None
    if marks := sorted(spec.response.names & correction.older.keys()):
        raise ModelError(
            f"{spec.place}: '{marks[0]}' marks first sightings, which with detection are only partly recruits. Count "
            f"them in an 'estimate' or a table of totals, as sum({marks[0]}), where they can be corrected."
        )
    return correction.of_regression(spec.response.names, spec.inputs, spec.where.names if spec.where else ())


def row_weights(spec: RegressionSpec, rows: RowSelection) -> Array | None:
    """The model's own, times the correction. That is scaled to Kish's effective number of rows."""
    own = None if spec.weights is None else np.array(rows.numbers(spec.weights))
    if (weights := correcting_weights(spec, rows.table.correction)) is None:
        return own
    weights = require_known(weights[rows.positions], spec.place)
    return weights * weights.sum() / (weights @ weights or 1.0) * (1.0 if own is None else own)


def as_counted(
    spec: RegressionSpec, rows: RowSelection, response: Array, known: dict[str, Array], design: DesignMatrices
) -> tuple[Array, dict[str, Array], DesignMatrices]:
    """A corrected total is no count. It is fitted as the count of like precision, with its exposure cut to match."""
    shares = [x[rows.positions] for name, x in rows.table.seen_shares.items() if name in spec.response.names]
    if not shares or spec.family == "bernoulli":
        return response, known, design
    counted = np.rint(shares[0] * response)
    share = np.divide(counted, response, out=shares[0].copy(), where=counted > 0)
    if "trials" in known:
        known = known | {"trials": np.maximum(np.rint(share * known["trials"]), counted)}
        return counted, known, design._replace(known=known)
    if spec.link != "log":
        raise ModelError(f'{spec.place}.link: a count that is corrected for detection needs link = "log".')
    return counted, known, design._replace(offsets=design.offsets | {"mu": design.offsets.get("mu", 0) + np.log(share)})
