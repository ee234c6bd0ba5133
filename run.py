"""Set up a fresh clone and run it, with nothing but Python.

python3 run.py test [pytest options]    the tests
python3 run.py docs                     the manual, as a site in site/
python3 run.py refresh [pages]          the outputs and figures of the manual and the notebooks
python3 run.py demo                     the demo; any other ipmstats command works too
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def install(extras: str) -> None:
    """Install the package into .venv, unless this version of its requirements is there."""
    digest = hashlib.sha256((ROOT / "pyproject.toml").read_bytes()).hexdigest()[:16]
    mark = ENVIRONMENT / f"installed-{digest}{extras}"
    if mark.exists() or (ENVIRONMENT / f"installed-{digest}[test]").exists():  # That extra includes the others.
        return
    print(f"Installing ipmstats{extras} into {ENVIRONMENT}. This happens once.", file=sys.stderr)
    venv.create(ENVIRONMENT, with_pip=True)
    if subprocess.call([PYTHON, "-m", "pip", "install", "--quiet", "--editable", f"{ROOT}{extras}"]):
        sys.exit("The installation failed. pip says why above.")
    mark.touch()


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("ipmstats needs Python 3.11 or later.")
    if not arguments:
        sys.exit(__doc__)
    if arguments[0] == "test":
        install("[test]")
        return subprocess.call(
            [PYTHON, "-m", "pytest", "-q", "-n", "auto", "--dist", "loadgroup", *arguments[1:]], cwd=ROOT
        )
    if arguments[0] == "docs":
        install("[docs]")
        failed = subprocess.call([PYTHON, "-m", "mkdocs", "build", *arguments[1:]], cwd=ROOT)
        if not failed and not arguments[1:]:
            print(f"Open {ROOT / 'site' / 'index.html'}")
        return failed
    if arguments[0] == "refresh":
        install("[test]")
        pages = [Path(name).resolve() for name in arguments[1:]]
        return subprocess.call([PYTHON, "-m", "manual.refresh", *pages], cwd=ROOT)
    install("")
    return subprocess.call([PYTHON, "-m", "ipmstats", *arguments])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
