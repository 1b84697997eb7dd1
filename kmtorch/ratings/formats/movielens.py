"""The MovieLens data sets of GroupLens, downloaded on first use."""

import os
import re
import sys
import tempfile
from pathlib import Path

from kmtorch.core.errors import InputError
from kmtorch.io.files import cache_folder

NAMES = ("ml-100k", "ml-1m", "ml-latest-small", "ml-25m")
_HOME = "https://files.grouplens.org/datasets/movielens"


def locate(path: Path) -> Path:
    """``path`` itself, unless it is the name of a MovieLens set and no such file or folder exists."""
    return download(str(path)) if str(path) in NAMES and not os.path.lexists(path) else path


def download(name: str) -> Path:
    """The cached archive of a set. A download must match the MD5 digest that GroupLens publishes beside it.

    ``KMTORCH_CACHE`` names the cache folder, and ``KMTORCH_MOVIELENS_URL`` a mirror.
    """
    import pooch

    cache = cache_folder()
    archive = cache / f"{name}.zip"
    if archive.is_file():  # Later damage shows when it is read: a zip archive carries checksums of its own.
        return archive
    url = f"{(os.environ.get('KMTORCH_MOVIELENS_URL') or _HOME).rstrip('/')}/{name}.zip"
    print(f"Downloading {url} to {cache}. GroupLens's terms of use are in its README.", file=sys.stderr)
    fetch = pooch.HTTPDownloader(timeout=30)
    advice = f"To work offline, copy {name}.zip from GroupLens to {archive}, or give the path of a ratings file."
    level = pooch.get_logger().level
    pooch.get_logger().setLevel("WARNING")
    try:
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile() as listing:
            fetch(f"{url}.md5", listing, None)
            listing.seek(0)
            digest = re.search(rb"\b[0-9a-fA-F]{32}\b", listing.read(4096))
        if digest is None:
            raise InputError(f"{url}.md5 holds no MD5 digest, so the download cannot be verified. {advice}")
        pooch.retrieve(url, f"md5:{digest[0].decode()}", archive.name, cache, downloader=fetch)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot download {url} to {cache}: {_reason(error)}. {advice}") from error
    except ValueError as error:
        raise InputError(
            f"{url} does not match its published MD5 digest, and was discarded. Try again. {advice}"
        ) from error
    finally:
        pooch.get_logger().setLevel(level)
    return archive


def _reason(error: OSError) -> str:
    """Why a download failed. The library that fetches it buries the cause in a long message."""
    text = str(error)
    if refusal := re.search(r"certificate verify failed: ([^(]+)", text):
        return f"the server's certificate was refused ({refusal[1].strip()})"
    causes = {
        "SSLError": "no secure connection could be made",
        "ProxyError": "the proxy cannot be reached",
        "Timeout": "the server did not answer in time",
        "ChunkedEncodingError": "the connection broke off",
    }
    known = next((words for kind, words in causes.items() if kind in type(error).__name__), None)
    return known or getattr(getattr(error, "response", None), "reason", None) or error.strerror or "no connection"
