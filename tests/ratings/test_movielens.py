import hashlib
import threading
import zipfile
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest

from kmtorch import InputError, read_ratings


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A server on loopback with one small archive and its digest."""
    served = tmp_path / "served"
    served.mkdir()
    with zipfile.ZipFile(served / "ml-100k.zip", "w") as archive:
        archive.writestr("ml-100k/u.data", "1\t1\t5\t0\n2\t1\t3\t0\n")
        archive.writestr("ml-100k/README", "terms")
    digest = hashlib.md5((served / "ml-100k.zip").read_bytes()).hexdigest()
    (served / "ml-100k.zip.md5").write_text(f"MD5 (ml-100k.zip) = {digest}\n")
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=served))
    threading.Thread(target=partial(server.serve_forever, 0.01), daemon=True).start()
    monkeypatch.setenv("KMTORCH_MOVIELENS_URL", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setenv("KMTORCH_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.chdir(tmp_path)

    def stop():
        server.shutdown()
        server.server_close()

    yield served, stop
    stop()


def test_a_download_is_cached(mirror):
    assert len(read_ratings("ml-100k")) == 2
    mirror[1]()
    assert len(read_ratings("ml-100k")) == 2


def test_a_corrupt_download_is_discarded(mirror, tmp_path):
    (mirror[0] / "ml-100k.zip").write_bytes(b"something else")
    with pytest.raises(InputError, match="does not match its published MD5"):
        read_ratings("ml-100k")
    assert not list((tmp_path / "cache").iterdir())


def test_a_download_without_a_digest_is_refused(mirror):
    (mirror[0] / "ml-100k.zip.md5").write_text("<html>Please log in</html>")
    with pytest.raises(InputError, match="cannot be verified"):
        read_ratings("ml-100k")


def test_offline_advice(mirror):
    mirror[1]()
    with pytest.raises(InputError, match=r"To work offline, copy ml-1m\.zip .*cache"):
        read_ratings("ml-1m")
