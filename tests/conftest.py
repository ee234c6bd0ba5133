import functools
import os
from pathlib import Path

# One BLAS thread for each test process: the matrices are small, and workers would compete.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_dir():
    """The field data, named by IPMSTATS_TEST_DATA."""
    folder = os.environ.get("IPMSTATS_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the field data: set IPMSTATS_TEST_DATA to its folder")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def models_dir(data_dir):
    """The reference model files, which lie beside the field data."""
    folder = data_dir.parent / "models"
    if not folder.is_dir():
        pytest.skip("needs the reference model files, in 'models' beside the field data")
    return folder


@pytest.fixture(scope="session")
def reference_fit(models_dir, data_dir):
    """A function that gives the fit of a reference model by its name, fitting each only once."""
    import ipmstats as ipm

    return functools.cache(lambda name: ipm.Model.from_file(models_dir / f"{name}.toml", data_dir=data_dir).fit())


def pytest_sessionfinish(session):
    """With IPMSTATS_TEST_NO_SKIPS set, a skipped test fails the run."""
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("IPMSTATS_TEST_NO_SKIPS") and reporter and reporter.stats.get("skipped"):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
