import os
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
from collection_site import CATALOGUE_PATH, MATRICES, archive_path, catalogue, site_fixture  # noqa: F401
from matrix_writers import bundle, matrix_market, symmetric

from qneig import fetch, read_matrix
from qneig.io import download
from qneig.io.collection import search

NAME = "Beams/beam1"
ARCHIVE = archive_path(NAME)
# For a new interpreter, which has yet to import ssgetpy. Its download of the catalogue is disarmed first.
DISARM = "import requests; requests.get = None; "


def assert_fetches(name=NAME, size=30):
    np.testing.assert_array_equal(read_matrix(fetch(name)).toarray(), symmetric(size))


def left_behind(site):
    return sorted(path.name for path in (site.cache / "MM").rglob("*") if path.is_file() and path.suffix != ".lock")


def test_fetch_caches_in_ssgetpys_layout(site):
    seen = []
    assert fetch(NAME, progress=lambda *counts: seen.append(counts)) == site.cache / "MM/Beams/beam1/beam1.mtx"
    assert (seen[0], seen[-1]) == ((0, len(site.files[ARCHIVE])), (len(site.files[ARCHIVE]),) * 2)
    assert left_behind(site) == ["beam1.mtx", "beam1_M.mtx"]
    assert_fetches()
    assert_fetches("beam1")
    assert [path for path, _ in site.requests] == [CATALOGUE_PATH, ARCHIVE]


def test_names_match_exactly(site):
    assert_fetches("beam10", 40)
    assert_fetches("Grids/twin", 9)
    with pytest.raises(ValueError, match="several groups have a matrix 'twin': Beams/twin, Grids/twin"):
        fetch("twin")
    for name in ["Beams/beam", "beams/BEAM1", "Grids/beam1", "baem1"]:
        with pytest.raises(ValueError, match=f"no matrix '{name}'. Did you mean Beams/beam1"):
            fetch(name)
    for name in ["../beam1", "Beams/beam1/x", "", "Beams/*", "it's"]:
        with pytest.raises(ValueError, match="not the name of a matrix"):
            fetch(name)


@pytest.mark.parametrize(
    ("faults", "ranges"),
    [
        (["redirect"], [None]),
        ([500, 503], [None] * 3),
        (["cut", "cut"], [None, "bytes=100-", "bytes=200-"]),
        (["cut"] * 6, [None, *(f"bytes={100 * n}-" for n in range(1, 7))]),
        (["cut", "no range"], [None, "bytes=100-"]),
        (["cut", "wrong range"], [None, "bytes=100-", None]),
    ],
)
def test_a_download_survives(site, faults, ranges):
    site.faults[ARCHIVE] = list(faults)
    assert_fetches()
    assert site.ranges(ARCHIVE) == ranges


@pytest.mark.parametrize(
    ("fault", "attempts", "message"),
    [
        (404, 1, "404 Not Found"),
        (500, 4, "500 Internal Server Error, after 4 attempts"),
        ("page", 1, "something other than an archive"),
        ("cut, no range", 4, "connection was cut"),
    ],
)
def test_a_failure_is_bounded_and_caches_nothing(site, fault, attempts, message):
    site.faults[ARCHIVE] = [fault] * 50
    with pytest.raises(OSError, match=f"{message}.*QNEIG_COLLECTION_URL"):
        fetch(NAME)
    assert len(site.ranges(ARCHIVE)) == attempts
    assert not (site.cache / "MM" / NAME).exists()
    site.faults.clear()
    assert_fetches()
    assert left_behind(site) == ["beam1.mtx", "beam1_M.mtx"]


def test_time_outs(site, monkeypatch):
    search()
    monkeypatch.setattr(download, "TIMEOUT", 0.5)
    site.faults[ARCHIVE] = ["silence", "stall"]
    with pytest.raises(OSError, match="timed out"):
        fetch(NAME)
    assert_fetches()
    assert site.ranges(ARCHIVE)[-1] == "bytes=100-"


def test_an_interrupted_download_is_resumed(site):
    def interrupt(done, total):
        if done:
            raise KeyboardInterrupt

    site.faults[ARCHIVE] = ["cut"]
    with pytest.raises(KeyboardInterrupt):
        fetch(NAME, progress=interrupt)
    assert_fetches()
    assert site.ranges(ARCHIVE) == [None, "bytes=100-"]


@pytest.mark.parametrize("start", ["whole", "another version", "too long"])
def test_whatever_an_earlier_run_left(site, start):
    whole = site.files[ARCHIVE]
    (site.cache / "MM/Beams").mkdir(parents=True)
    left = {"whole": whole, "another version": whole[:50] + bytes(50), "too long": whole + whole}[start]
    (site.cache / "MM/Beams/beam1.tar.gz.part").write_bytes(left)
    assert_fetches()
    assert len(site.ranges(ARCHIVE)) == (1 if start == "whole" else 2)


def test_a_wrong_checksum_is_refused(site):
    site.files[ARCHIVE] = site.files[ARCHIVE][:-8] + bytes(8)
    with pytest.raises(OSError, match="damaged"):
        fetch(NAME)
    assert left_behind(site) == []


def test_only_plain_members_are_unpacked(site, tmp_path):
    odd = {"../up.mtx": b"x", "beam1/../../up.mtx": b"x", str(tmp_path / "root.mtx"): b"x", "beam1/link": str(tmp_path)}
    site.files[ARCHIVE] = bundle(odd | {"beam1/link/in.mtx": b"x", "beam1/beam1.mtx": "../up.mtx"})
    with pytest.raises(OSError, match=r"does not hold beam1/beam1\.mtx"):
        fetch(NAME)
    site.files[ARCHIVE] = bundle(odd | {"beam1/beam1.mtx": matrix_market(symmetric(30))})
    assert_fetches()
    assert [path.name for path in tmp_path.rglob("*.mtx")] == left_behind(site) == ["beam1.mtx"]


def test_fetches_at_the_same_time_download_once(site):
    search()
    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(fetch, [NAME] * 4))) == 1
    assert site.ranges(ARCHIVE) == [None]


def test_offline(site):
    assert_fetches()
    site.stop()
    assert_fetches()
    assert len(search()) == len(MATRICES)
    with pytest.raises(OSError, match=r"cannot be reached.*Check the network"):
        fetch("Beams/beam10")
    (site.cache / "index.db").unlink()
    assert_fetches("beam1")
    with pytest.raises(OSError, match="cannot download the catalogue"):
        search()


def test_search(site):
    def names(*arguments, **options):
        return [entry.name for entry in search(*arguments, **options)]

    assert names("BEAM1") == ["Beams/beam1", "Beams/beam10"]
    assert names("grids structural") == names("twin", spd=True) == ["Grids/twin"]
    assert names(rows=(9, 30)) == ["Beams/beam1", "Grids/twin"]
    assert names("%") == names("b_am") == names("' OR '1'='1") == []


@pytest.mark.parametrize("body", [b"<html>Please log in</html>", b"", catalogue()[:-70]])
def test_a_bad_catalogue_does_not_replace_a_good_one(site, body):
    search()
    site.files[CATALOGUE_PATH] = body
    with pytest.raises(OSError, match="cannot download the catalogue"):
        search(refresh=True)
    assert len(search()) == len(MATRICES)


def test_an_old_or_damaged_catalogue_is_downloaded_again(site):
    search()
    site.files[CATALOGUE_PATH] = catalogue([*MATRICES, ("New/one", 5, 1)])
    assert not search("New")
    os.utime(site.cache / "qneig-catalogue-checked", (0, 0))
    assert search("New")
    (site.cache / "index.db").write_bytes(b"not a database" * 99)
    assert search("New")


def test_a_mirror_with_no_catalogue(site):
    del site.files[CATALOGUE_PATH]
    assert_fetches()


@pytest.mark.parametrize("address", ["", "mirror.example", "file:///tmp"])
def test_a_mistyped_mirror_is_not_passed_over(site, monkeypatch, address):
    monkeypatch.setenv("QNEIG_COLLECTION_URL", address)
    with pytest.raises(ValueError, match="QNEIG_COLLECTION_URL must be"):
        fetch(NAME)


def test_ssgetpy_accepts_an_index_that_grew_old_offline(site):
    path = fetch(NAME)
    site.stop()
    os.utime(site.cache / "qneig-catalogue-checked", (0, 0))
    with closing(sqlite3.connect(site.cache / "index.db")) as database, database:
        database.execute("UPDATE update_table SET update_date = '2001-01-01 00:00:00'")
    script = DISARM + (
        "from qneig.io.collection import search; print(len(search())); "
        "import ssgetpy; print(ssgetpy.search(1)[0].localpath(extract=True)[0])"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert run.stdout.splitlines() == [str(len(MATRICES)), str(path.parent)]
