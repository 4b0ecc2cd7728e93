import hashlib
import http.server
import threading

import pytest

from zfit_f2f import datasets

NAME = "Zmumu_Run2011A_masses.csv"
CONTENT = b"Run,M\n1,91.5\n1,88.25\n"


@pytest.fixture
def server(monkeypatch, tmp_path):
    """Serve a made-up file on loopback in place of the real address."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.server.requests.append(self.path)
            self.send_response(self.server.status)
            self.end_headers()
            self.wfile.write(self.server.content)

        def log_message(self, *_):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as local:
        local.requests, local.status, local.content = [], 200, CONTENT
        source = datasets._Source(
            f"http://127.0.0.1:{local.server_port}/", hashlib.sha256(CONTENT).hexdigest()
        )
        monkeypatch.setitem(datasets._SOURCES, NAME, source)
        monkeypatch.setattr("pooch.os_cache", lambda project: tmp_path / "cache" / project)
        monkeypatch.delenv("ZFIT_F2F_DATA", raising=False)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=local.serve_forever, daemon=True).start()
        yield local
        local.shutdown()


def test_a_file_is_fetched_once(server):
    assert datasets.cms_z_mumu().tolist() == datasets.cms_z_mumu().tolist() == [91.5, 88.25]
    assert server.requests == [f"/{NAME}"]


def test_a_changed_download_is_refused_and_not_kept(server, tmp_path):
    server.content = b"Run,M\n1,50\n"
    with pytest.raises(ValueError, match="SHA256"):
        datasets.cms_z_mumu()
    assert not list(tmp_path.rglob("*.csv"))


def test_a_failed_download_says_what_to_do(server):
    server.status = 404
    with pytest.raises(OSError, match="set ZFIT_F2F_DATA"):
        datasets.cms_z_mumu()


def test_a_local_folder_is_checked_and_replaces_the_download(server, monkeypatch, tmp_path):
    monkeypatch.setenv("ZFIT_F2F_DATA", str(tmp_path))
    with pytest.raises(FileNotFoundError, match=NAME):
        datasets.cms_z_mumu()
    (tmp_path / NAME).write_bytes(CONTENT + b"2,3\n")
    with pytest.raises(ValueError, match="checksum"):
        datasets.cms_z_mumu()
    (tmp_path / NAME).write_bytes(CONTENT)
    assert datasets.cms_z_mumu().size == 2
    assert not server.requests


def test_cms_z_mumu(public_data):
    masses = datasets.cms_z_mumu()
    assert masses.shape == (10851,)
    assert 60 <= masses.min() < masses.max() <= 120
