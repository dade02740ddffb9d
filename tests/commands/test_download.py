"""Against a server on the loopback interface; the archives themselves are never contacted."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import requests
from acstools import focus_diverse_epsfs

from tests.helpers import small_frame

TOKEN = "made-up-token"


class Archive(BaseHTTPRequestHandler):
    """Serves by the name in the path.

    "cut" breaks off, "web" is a page, "not" is missing, "own" needs the token, and "off" is silent.
    """

    def do_GET(self):
        self.server.requests.append(self.path)
        self.server.tokens[self.path] = self.headers["Authorization"]
        name = self.path.lower()
        if "off" in name:
            self.server.finished.wait(10)
            return
        if "own" in name and self.headers["Authorization"] != f"token {TOKEN}":
            return self.send_error(401)
        if "STDPSF" in self.path and self.server.grids and self.path not in self.server.grids:
            return self.send_error(404)
        body = (
            b"<html>" if "web" in name else self.server.files["frame" if "mast" in name else "grid"]
        )
        self.send_response(404 if "not" in name else 200)
        self.send_header("Content-Length", len(body))
        self.send_header(
            "Content-Disposition", f"attachment; filename={name[-9:]}-F814W/SM4/STDPBF.fits"
        )
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body[: len(body) // 2] if "cut" in name else body)

    do_HEAD = do_GET

    def do_POST(self):
        rootname = json.loads(self.rfile.read(int(self.headers["Content-Length"])))["ipsoot"]
        self.send_response(403 if "not" in rootname else 200)
        self.end_headers()
        self.wfile.write(f'"http://127.0.0.1:{self.server.server_port}/{rootname}"'.encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def archive(tmp_path_factory, small_grid, prior, monkeypatch, command):
    frame = tmp_path_factory.mktemp("archive") / "frame.fits"
    small_frame(prior)[0].writeto(frame)
    with ThreadingHTTPServer(("127.0.0.1", 0), Archive) as server:
        server.files, server.requests = (
            {"grid": small_grid.read_bytes(), "frame": frame.read_bytes()},
            [],
        )
        server.tokens, server.grids, server.finished = {}, None, threading.Event()
        server.handle_error = lambda *_: None  # acstools hangs up once it has the file's name.
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        url, post = f"http://127.0.0.1:{server.server_port}", requests.post
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("MAST_API_TOKEN", raising=False)
        # acstools has its service's address built in.
        monkeypatch.setattr(
            focus_diverse_epsfs.requests, "post", lambda _, json, **__: post(url, json=json)
        )
        server.download = lambda *options: command(
            "download", f"grid_url={url}", f"mast_url={url}/mast", *options
        )
        yield server
        server.finished.set()
        server.shutdown()


def files_in(folder):
    return {
        str(path.relative_to(folder)): path.read_bytes()
        for path in folder.rglob("*")
        if path.is_file()
    }


def test_files_are_fetched_once(archive, tmp_path):
    options = ["grids=[ACSWFC_F814W]", "frames=[j94f05bgq]", "epsfs=true"]
    assert archive.download(*options)[0] == 0
    assert files_in(tmp_path / "downloads") == {
        "templates/STDPSF_ACSWFC_F814W.fits": archive.files["grid"],
        "frames/j94f05bgq_flt.fits": archive.files["frame"],
        "epsfs/j94f05bgq-STDPBF.fits": archive.files["grid"],
    }
    assert "/ACSWFC/STDPSF_ACSWFC_F814W.fits" in archive.requests
    assert "/mast?uri=mast:HST/product/j94f05bgq_flt.fits" in archive.requests
    archive.requests.clear()
    assert archive.download(*options)[1].count("Already there") == 3
    assert archive.requests == []


@pytest.mark.parametrize(
    ("fault", "causes"),
    [
        ("not", ["404", "404", "403"]),
        ("cut", ["IncompleteRead", "IncompleteRead", "retrieval incomplete"]),
        ("web", ["not FITS"] * 3),
    ],
)
def test_a_failure_is_named_and_leaves_no_file(archive, tmp_path, fault, causes):
    status, _, errors = archive.download(
        f"grids=[ACSWFC_{fault}]", f"frames=[j94f05{fault}]", "epsfs=true"
    )
    assert status == 1
    for line, cause in zip(errors.splitlines(), causes, strict=True):
        assert fault in line.lower()
        assert cause in line
    assert files_in(tmp_path) == {}


def test_names_are_checked_before_any_request(archive):
    status, _, errors = archive.download("grids=['../x']", "frames=[short]")
    assert (status, len(errors.splitlines()), archive.requests) == (1, 2, [])


def test_a_silent_archive_is_given_up(archive):
    _, _, errors = archive.download(
        "grids=[ACSWFC_OFF]", "frames=[j94f05off]", "epsfs=true", "timeout=0.1"
    )
    assert ["timed out" in line for line in errors.splitlines()] == [True] * 3


@pytest.mark.parametrize(
    ("typed", "name"),
    [
        ("WFC3IR_F139M_1x1", "WFC3IR_F139M_1x1"),
        ("WFC3UV_F475Wx", "WFC3UV_F475Wx"),
        ("wfc3uv_f300x", "WFC3UV_F300X"),
    ],
)
def test_grids_are_found_under_the_archives_spelling(archive, tmp_path, typed, name):
    archive.grids = [f"/{name[:6]}/STDPSF_{name}.fits"]
    assert archive.download(f"grids=[{typed}]")[0] == 0
    assert list(files_in(tmp_path)) == [f"downloads/templates/STDPSF_{name}.fits"]
    assert "Already there" in archive.download(f"grids=[{typed}]")[1]


def test_the_token_goes_to_mast_and_nowhere_else(archive, tmp_path, monkeypatch):
    monkeypatch.setenv("MAST_API_TOKEN", f"{TOKEN}\n")
    status, *printed = archive.download("grids=[ACSWFC_F814W]", "frames=[j94f05own]")
    assert status == 0
    assert [path[:5] for path, token in archive.tokens.items() if token] == ["/mast"]
    assert TOKEN not in "".join(printed)
    assert not any(TOKEN.encode() in content for content in files_in(tmp_path).values())


@pytest.mark.parametrize("token", ["", "expired-secret", "two\nline-secret", "curly\u2019secret"])
def test_a_missing_or_bad_token_is_named_but_not_shown(archive, monkeypatch, token):
    monkeypatch.setenv("MAST_API_TOKEN", token)
    status, printed, errors = archive.download("frames=[j94f05own]")
    assert (status, len(errors.splitlines())) == (1, 1)
    assert "MAST_API_TOKEN" in errors
    assert "secret" not in printed + errors
