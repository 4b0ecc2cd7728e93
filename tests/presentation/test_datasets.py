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


def test_cms_upsilon_mumu(public_data):
    masses = datasets.cms_upsilon_mumu()
    assert masses.size == 19_519
    assert 9.0 <= masses.min() < masses.max() <= 9.7


def test_cms_z_mumu(public_data):
    masses = datasets.cms_z_mumu()
    assert masses.shape == (10851,)
    assert 60 <= masses.min() < masses.max() <= 120


def test_cross_section_tables(public_data):
    babar, kloe = datasets.babar_pipi(), datasets.kloe_omega_pi()
    assert (babar.x[0], babar.y[0], babar.error[0], babar.widths[0]) == (0.305, 25.4904, 2.69943, 0.01)
    assert babar.between(0.74, 0.82).x.size == 40
    assert (kloe.x[0], kloe.y[0], kloe.widths.any(), datasets.kloe_omega_pi(2).y[0]) == (
        1000.1,
        5.72,
        False,
        0.55,
    )
    with pytest.raises(ValueError, match=r"spans 0\.305"):
        babar.between(740, 820)


def test_crystal_ball_r(public_data):
    table = datasets.crystal_ball_r()
    assert (table.x[0], table.y[0], table.error[0], table.widths.any()) == (3.67, 2.5, 0.2261637, False)
    assert (table.x.size, table.between(3.87, 4.5).x.size) == (98, 97)


def test_cms_four_lepton(public_data):
    assert datasets.cms_four_lepton().shape == (278,)


@pytest.mark.parametrize(("channel", "per_10_gev"), [("ee", 22390.6), ("mumu", 17970.0)])
def test_atlas_dilepton(public_data, channel, per_10_gev):
    counts, edges = datasets.atlas_dilepton(channel)
    assert (counts.size, edges[0], edges[1]) == (99, 225, 232.51)
    assert counts[0] == round(per_10_gev * 0.751)
    with pytest.raises(ValueError, match="channel must be"):
        datasets.atlas_dilepton("tautau")
