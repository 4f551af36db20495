import hashlib
import json
import subprocess
import sys
import threading
import zipfile
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).parents[1] / "scripts"


@pytest.fixture
def fetch(tmp_path):
    """Runs the script against a loopback server with a sound file, a moved one and a corrupted one."""
    served = {"a+b/sound.csv": "sound", "elsewhere/moved.csv": "moved", "a+b/corrupted.csv": "something else"}
    files = {f"owner/repo/abc/{path}": text for path, text in served.items()}
    files["repos/owner/repo/git/trees/abc"] = json.dumps({"tree": [{"path": path} for path in served]})
    for path, text in files.items():
        (tmp_path / "server" / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "server" / path).write_text(text)
    with zipfile.ZipFile(tmp_path / "server/owner/repo/abc/a+b/all.zip", "w") as archive:
        archive.writestr("../inside/zipped.csv", "zipped")
    server = ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path / "server"))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    address = f"http://127.0.0.1:{server.server_port}"

    def run(*names, **more):
        checksums = {f"{name}.csv": hashlib.sha256(name.encode()).hexdigest() for name in names}
        source = {"target": "plants", "repository": "owner/repo", "commit": "abc", "folder": "a+b", "sha256": checksums}
        (tmp_path / "list.json").write_text(json.dumps([source | more]))
        flags = ["--folder", "out", "--list", "list.json", "--files", address, "--api", address]
        command = [sys.executable, SCRIPTS / "fetch_data.py", *flags]
        return subprocess.run(command, cwd=tmp_path, env={"no_proxy": "*"}, capture_output=True, text=True)

    yield run
    server.shutdown()
    server.server_close()


def test_only_files_with_the_right_checksum_are_kept(fetch, tmp_path):
    result = fetch("sound", "corrupted", "absent", "moved")
    assert result.returncode == 1 and result.stderr.count("checksum") == 2
    kept = {path.name: path.read_text() for path in (tmp_path / "out" / "plants").iterdir()}
    assert kept == {"sound.csv": "sound", "moved.csv": "moved"}
    assert fetch("sound").stdout == "plants/sound.csv: present\n"


def test_a_file_comes_out_of_an_archive(fetch, tmp_path):
    assert fetch("zipped", archive="all.zip").returncode == 0
    assert [path.read_text() for path in (tmp_path / "out").rglob("*.csv")] == ["zipped"]


def test_a_file_of_the_users_is_not_overwritten(fetch, tmp_path):
    (tmp_path / "out" / "plants").mkdir(parents=True)
    (tmp_path / "out" / "plants" / "sound.csv").write_text("mine")
    assert "already there" in fetch("sound").stderr
    assert (tmp_path / "out" / "plants" / "sound.csv").read_text() == "mine"


def test_the_listed_checksums_are_those_of_the_recordings(recordings):
    sources = json.loads((SCRIPTS / "recordings.json").read_text())
    listed = {recordings / s["target"] / name: checksum for s in sources for name, checksum in s["sha256"].items()}
    present = {path: hashlib.sha256(path.read_bytes()).hexdigest() for path in listed if path.exists()}
    assert present and present.items() <= listed.items()
