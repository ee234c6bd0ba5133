"""The time of the whole command with --posterior 1000 against a release's, and whether their draws agree.

    python benchmarks/posterior.py FOLDER RELEASE [--keep DIR] [--only perennial heliconia]

FOLDER holds data/ and models/, and RELEASE is a checkout of the release. Both sides run in turn on one core, and
times are CPU seconds. The release takes minutes, so --keep stores its times and draws, and uses any that are there.
"""

from __future__ import annotations

import argparse
import contextlib
import json
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
from speed import measure

HERE = Path(__file__).resolve().parents[1]
# The command itself, which also writes down the chains. With "brief", they are just long enough to fill the caches.
COMMAND = """
import sys
import numpy as np
from ipmstats.api.fit import Fit
from ipmstats.cli import main

out, sample = sys.argv.pop(1), Fit.posterior

def posterior(fit, n, **options):
    if out == "brief":
        if hasattr(release := sys.modules.get("ipmstats.api.posterior"), "_LEAST_IN_A_CHAIN"):
            release._LEAST_IN_A_CHAIN = 5
        return sample(fit, 10, chains=2, tune=50)
    found = sample(fit, n, **options)
    if hasattr(found, "_chains"):  # Its ArviZ data would add the time of importing ArviZ.
        chains = found._chains.variables
    else:
        rates = ((rate, x, x[f"{rate}_parameter"]) for rate, x in found.arviz.posterior.items() if rate in fit.rates)
        chains = {f"{rate}.{y}": x.values[..., k] for rate, x, names in rates for k, y in enumerate(names.values)}
    np.savez(out, **chains)
    return found

Fit.posterior = posterior
main()
"""


def run(checkout: Path, arguments: list[object], kept: Path, caches: Path, *, cached: bool) -> dict:
    """The usage and output of one command, whose chains go to a file beside ``kept``."""
    if not kept.exists():
        places = [f"PYTHONPATH={checkout}", f"NUMBA_CACHE_DIR={caches}", f"PYTENSOR_FLAGS=base_compiledir={caches}"]
        start = ["env", *places, sys.executable, "-c", COMMAND]
        rest = ["run", *arguments, "--posterior", 1000, "--metric", "lambda_s", "--json"]
        if cached:
            measure(*start, "brief", *rest, folder=checkout)
        kept.write_text(json.dumps(measure(*start, kept.with_suffix(".npz"), *rest, folder=checkout)._asdict()))
    return json.loads(kept.read_text())


def compare(old: Path, new: Path) -> None:
    """Differences of means and of variances, each over its Monte Carlo error."""
    import arviz as az

    before, after = np.load(old), np.load(new)
    for side, chains in (("release", before), ("now", after)):
        sizes = [min(az.ess(chains[x]), az.ess(chains[x], method="tail", prob=(0.05, 0.95))) for x in before]
        worst = max(az.rhat(chains[x]) for x in before)
        print(f"  {side}: least effective sample size {min(sizes):,.0f}, greatest R-hat {worst:.3f}")
    for method, terms in (("mean", lambda x: x), ("variance", lambda x: (x - x.mean()) ** 2)):
        pairs = {x: (terms(before[x]), terms(after[x])) for x in before}
        z = {x: (b.mean() - a.mean()) / np.hypot(az.mcse(a), az.mcse(b)).item() for x, (a, b) in pairs.items()}
        worst, spread = max(z, key=lambda x: abs(z[x])), np.sqrt(np.mean(np.square(list(z.values()))))
        print(f"  {method} of {len(z)} parameters: root mean square z {spread:.2f}, at most {z[worst]:.2f} ({worst})")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("release", type=Path)
    parser.add_argument("--keep", type=Path)
    parser.add_argument("--only", nargs="+", choices=["perennial", "heliconia"], default=["perennial", "heliconia"])
    options = parser.parse_args()
    folder = options.folder.resolve()
    models = {
        "perennial": [HERE / "datasets/perennial.toml"],
        "heliconia": [folder / "models/heliconia.toml", "--data-dir", folder / "data"],
    }
    with contextlib.suppress(AttributeError):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        keep = (options.keep or scratch).resolve()
        keep.mkdir(exist_ok=True)
        for model in sorted(options.only, reverse=True):  # The perennial must find the caches empty.
            cached, files = model == "heliconia", (keep / f"{model}-release.json", scratch / f"{model}.json")
            old = run(options.release.resolve(), models[model], files[0], scratch / "release", cached=cached)
            new = run(HERE, models[model], files[1], scratch / "now", cached=cached)
            print(
                f"{model}, with {'compiled code' if cached else 'nothing'} cached: {new['seconds']:.1f} s against "
                f"{old['seconds']:.1f} s, {old['seconds'] / new['seconds']:.1f} times faster; "
                f"{new['megabytes']:.0f} MB against {old['megabytes']:.0f}",
                flush=True,
            )
            for side, usage in (("release", old), ("now", new)):
                found = json.loads(usage["output"])["metrics"]["lambda_s"]
                print(f"  {side}: λs from {found['lower']:.4f} to {found['upper']:.4f}")
            compare(*(path.with_suffix(".npz") for path in files))


if __name__ == "__main__":
    main()
