import functools
import hashlib
import http.server
import threading

import pandas as pd
import pytest

import ipmstats as ipm
from datasets.simulate_perennial import simulate

CONTENT = b"size,surv\n1,0\n"


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A local host with one made-up data set."""
    served = tmp_path / "served/owner/repo/abc/data"
    served.mkdir(parents=True)
    (served / "a file.csv").write_bytes(CONTENT)
    files = [{"path": "data/a file.csv", "sha256": hashlib.sha256(CONTENT).hexdigest()}]
    monkeypatch.setattr(
        ipm.datasets, "_registry", lambda: {"herb": {"repository": "owner/repo", "commit": "abc", "files": files}}
    )
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "served")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as host:
        threading.Thread(target=host.serve_forever, kwargs={"poll_interval": 0.01}, daemon=True).start()
        host.file = served / "a file.csv"
        host.fetch = lambda folder=tmp_path / "cache", under="": ipm.datasets.fetch(
            "herb", data_dir=folder, mirror=f"http://127.0.0.1:{host.server_port}{under}"
        )
        yield host
        host.shutdown()


def test_a_download_is_cached_and_a_changed_copy_is_left_alone(server):
    copy = server.fetch() / "herb/a file.csv"
    server.file.unlink()
    assert (server.fetch() / "herb/a file.csv").read_bytes() == CONTENT
    copy.write_text("edited")
    with pytest.raises(ipm.DataError, match="checksum differs"):
        server.fetch()
    assert copy.read_text() == "edited"


def test_a_wrong_download_is_not_kept(server, tmp_path):
    server.file.write_text("other")
    with pytest.raises(ipm.DataError, match="checksum is wrong"):
        server.fetch()
    assert not (tmp_path / "cache/herb/a file.csv").exists()


def test_a_download_with_no_checksum_on_record_says_so(server):
    del ipm.datasets._registry()["herb"]["files"][0]["sha256"]
    with pytest.warns(ipm.IpmWarning, match=r"no-checksum.*a file\.csv.*commit abc"):
        assert (server.fetch() / "herb/a file.csv").read_bytes() == CONTENT


def test_a_failed_download_is_not_taken_for_a_wrong_checksum(server):
    with pytest.raises(ipm.DataError, match="the server answered 404"):
        server.fetch(under="/hash")


def test_a_tilde_is_the_home_folder(server, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    assert server.fetch("~/data") == tmp_path / "data"
    server.file.unlink()
    assert (server.fetch("~/data") / "herb/a file.csv").read_bytes() == CONTENT


def test_offline_the_error_says_where_to_put_the_file(server):
    server.shutdown()
    server.server_close()
    with pytest.raises(ipm.DataError, match=r"a%20file\.csv by other means, and save it as .*cache.herb.a file\.csv"):
        server.fetch()


def test_the_registry_has_the_checksums_of_the_field_data(data_dir):
    for name, entry in ipm.datasets._registry().items():
        for file in entry["files"]:
            content = (data_dir / name / file["path"].rpartition("/")[2]).read_bytes()
            assert name == "padrino" or hashlib.sha256(content).hexdigest() == file["sha256"]
    assert ipm.datasets.available().notna().all(axis=None)


def test_the_simulated_census_gives_back_its_true_growth_rate():
    shipped = pd.read_csv(ipm.datasets.example("perennial").with_suffix(".csv"))
    assert list(simulate().columns) == list(shipped.columns)
    truth = ipm.Model.from_file(ipm.datasets.example("perennial_truth")).fit()
    fitted = ipm.Model.from_file(ipm.datasets.example("perennial")).fit()
    assert float(fitted.evaluate("lambda_s")) == pytest.approx(float(truth.evaluate("lambda_s")), abs=0.03)


def test_unknown_names():
    with pytest.raises(ipm.DataError, match="Did you mean 'perennial'"):
        ipm.datasets.example("perenial")
    with pytest.raises(ipm.DataError, match="Did you mean 'carlina'"):
        ipm.datasets.fetch("carlinna")
