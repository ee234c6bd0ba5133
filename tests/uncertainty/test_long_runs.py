import errno
import os
import subprocess
import sys
import threading

import pandas as pd
import pytest

import ipmstats as ipm
from tests.uncertainty.cases import census, fitted, model

KILLED_MIDWAY = """
import os, sys
from ipmstats.uncertainty.bootstrap.replicates import Replicates
from tests.uncertainty.cases import fitted

work = Replicates.__call__
Replicates.__call__ = lambda self, draws: os._exit(9) if 9 in draws else work(self, draws)
fitted("(1 | year)").bootstrap(16, checkpoint=sys.argv[1])
"""


def same(first, second):
    pd.testing.assert_frame_equal(first, second, check_exact=True)


def contents(folder):
    return {path: (path.read_bytes(), path.stat().st_ino) for path in folder.rglob("*") if path.is_file()}


def test_two_workers_give_the_draws_of_one():
    fit, size = fitted("(1 | year)"), 2.0
    one, two = fit.bootstrap(16), fit.bootstrap(16, jobs=2)
    same(one.parameters, two.parameters)
    metrics = ("lambda_s", lambda draw: draw.predict("survival", z=size))
    same(one.evaluate(*metrics).values, two.evaluate(*metrics, jobs=2).values)
    lock = threading.Lock()
    with pytest.raises(ipm.ModelError, match="cannot be sent to other processes"):
        one.evaluate(lambda draw: lock.locked(), jobs=2)


def test_a_cluster_that_loses_a_worker_gives_the_same_draws(tmp_path):
    distributed = pytest.importorskip("distributed")
    fit, home, grave = fitted("(1 | year)"), os.getpid(), str(tmp_path / "died")
    expected = fit.bootstrap(16)
    doomed = expected.parameters.loc[8, "survival.z"]

    def slope(draw):
        if os.getpid() != home and draw.parameters["survival.z"] == doomed and not os.path.exists(grave):
            os.mkdir(grave)
            os._exit(9)
        return draw.parameters["survival.z"]

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": str(tmp_path)}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        draws = fit.bootstrap(16, cluster=cluster.scheduler_address)
        with distributed.Client(cluster) as client:
            result = draws.evaluate(slope, cluster=client)
    assert os.path.exists(grave)
    same(draws.parameters, expected.parameters)
    same(result.values, expected.evaluate(slope).values)


def test_without_dask_the_message_gives_the_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ipm.ModelError, match=r'pip install "ipmstats\[cluster\]"'):
        fitted().bootstrap(4, cluster=object())


def test_a_killed_run_resumes_to_the_same_draws(tmp_path, pytestconfig):
    killed = subprocess.run([sys.executable, "-c", KILLED_MIDWAY, tmp_path], cwd=pytestconfig.rootpath, check=False)
    before, fit = contents(tmp_path), fitted("(1 | year)")
    assert (killed.returncode, len(before)) == (9, 5)
    same(fit.bootstrap(16, checkpoint=tmp_path).parameters, fit.bootstrap(16).parameters)
    assert before.items() < contents(tmp_path).items()


def test_an_interrupted_evaluation_resumes(tmp_path):
    draws, calls = fitted().bootstrap(16), []

    def slope(fit):
        calls.append(1)
        if len(calls) == 10:
            raise KeyboardInterrupt
        return fit.parameters["growth.z"]

    with pytest.raises(KeyboardInterrupt):
        draws.evaluate(slope, checkpoint=tmp_path)
    assert draws.evaluate(slope, checkpoint=tmp_path).values["slope"].tolist() == draws.parameters["growth.z"].tolist()
    assert len(calls) == 10 + 1 + 8 + 4 + 20  # The last are without each year, and without each group of individuals.
    draws.evaluate(slope, checkpoint=tmp_path)
    assert len(calls) == 43 + 1

    def slope(fit):
        return fit.parameters["survival.z"]

    with pytest.raises(ipm.StorageError, match="differs in its estimates"):
        draws.evaluate(slope, checkpoint=tmp_path)


def test_a_changed_run_is_refused_and_nothing_is_overwritten(tmp_path):
    fitted().bootstrap(4, checkpoint=tmp_path)
    before = contents(tmp_path)
    changed = {
        "model": (model(rates={"growth": {"sigma": "~ z"}}).fit(census()), {}),
        "data": (model().fit(census().assign(seeds=2)), {}),
        "seed": (fitted(), {"seed": 2}),
        "resampling": (fitted(), {"by": "row"}),
    }
    for what, (fit, options) in changed.items():
        with pytest.raises(ipm.StorageError, match=f"differs in its {what}"):
            fit.bootstrap(4, checkpoint=tmp_path, **options)
    assert contents(tmp_path) == before


def test_a_damaged_checkpoint_is_named(tmp_path):
    expected = fitted().bootstrap(4, checkpoint=tmp_path).parameters
    path = tmp_path / "bootstrap" / "000002-000003.zip"
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ipm.StorageError, match=r"000002-000003\.zip: this file is damaged.*Delete it"):
        fitted().bootstrap(4, checkpoint=tmp_path)
    path.unlink()
    same(fitted().bootstrap(4, checkpoint=tmp_path).parameters, expected)


def test_a_full_disk_leaves_no_partial_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(ipm.StorageError, match="the disk is full"):
        fitted().bootstrap(4, checkpoint=tmp_path)
    assert not contents(tmp_path)


def test_progress_goes_to_standard_error(capsys):
    fitted().bootstrap(4, progress=True)
    captured = capsys.readouterr()
    assert ("4/4" in captured.err, captured.out) == (True, "")
