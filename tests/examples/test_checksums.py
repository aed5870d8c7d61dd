import importlib
import os
import re
import subprocess
import sys
from hashlib import sha256
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).parents[2] / "examples/checksums"


def run_demo(directory, **environment):
    command = [sys.executable, EXAMPLE / "demo.py", directory]
    env = os.environ | environment
    return subprocess.run(command, capture_output=True, text=True, env=env, timeout=120)


def report(directory, **environment):
    """The rows of a successful run."""
    done = run_demo(directory, **environment)
    assert (done.returncode, done.stderr) == (0, "")
    return dict(re.findall(r"^  (\S.*?)  +(\S+)$", done.stdout.replace(",", ""), re.MULTILINE))


def plant(root, files):
    for name, content in files.items():
        path = root / os.fsdecode(name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)


def expected(files):
    lines = (b"%s  %s\0" % (sha256(files[it]).hexdigest().encode(), it) for it in sorted(files))
    return {
        "files": str(len(files)),
        "bytes": str(sum(map(len, files.values()))),
        "sha256": sha256(b"".join(lines)).hexdigest(),
        "finished steps that ran again": "0",
        "problems": "0",
    }


def test_a_tree_is_summed_right_across_the_kill(tmp_path):
    files = {b"d%d/f%d" % (n % 7, n): b"x" * n for n in range(450)}
    files |= {b"large": b"y" * 1_000_000, b"two\nlines": b"2", b"__pycache__/kept": b"3"}
    plant(tmp_path, files)
    (tmp_path / "loop").symlink_to(tmp_path)
    (tmp_path / "link").symlink_to("large")
    (tmp_path / "dangling").symlink_to("nothing")
    os.mkfifo(tmp_path / "pipe")

    rows = report(tmp_path)

    assert expected(files).items() <= rows.items()
    assert (rows["links and special files skipped"], rows["unreadable"]) == ("4", "0")
    before, after = int(rows["finished before the kill"]), int(rows["run by the second worker"])
    assert before >= after > 0
    assert before + after == int(rows["in all"])


@pytest.mark.skipif(sys.platform != "linux", reason="other file systems refuse such names")
def test_names_that_are_not_utf_8_and_paths_that_cannot_be_opened(tmp_path, monkeypatch):
    root, files = tmp_path / os.fsdecode(b"r\xff"), {b"caf\xe9/\xfe": b"1"}
    plant(root, files)
    # Permissions do not stop root, but a path past the system's limit stops anyone.
    monkeypatch.chdir(root)
    while len(os.fsencode(Path.cwd())) < 3_850:
        Path("d" * 200).mkdir()
        monkeypatch.chdir("d" * 200)
    Path("f" * 255).write_bytes(b"out of reach")
    Path("d" * 255).mkdir()
    monkeypatch.chdir(tmp_path)

    assert (expected(files) | {"unreadable": "2"}).items() <= report(root).items()


def test_an_empty_directory_is_interrupted_too_and_the_scratch_files_are_left_out(tmp_path):
    rows = report(tmp_path, TMPDIR=str(tmp_path))
    assert expected({}).items() <= rows.items()
    assert (rows["finished before the kill"], rows["run by the second worker"]) == ("1", "1")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("name", ["missing", "file"])
def test_what_is_no_directory_gets_one_line(tmp_path, name):
    (tmp_path / "file").touch()
    done = run_demo(tmp_path / name)
    assert (done.returncode, done.stdout) == (2, "")
    assert re.fullmatch(rf"Cannot read .*{name}: .*\n", done.stderr)


def test_the_demo_fails_if_a_finished_step_ran_again(tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(EXAMPLE)
    demo = importlib.import_module("demo")
    for name in ("demo", "worker", "manifest"):
        del sys.modules[name]
    real_worker = demo.worker

    def forgetful_worker(scratch, *options):
        if not options:
            log = scratch / demo.RUNS
            log.write_text(log.read_text() + log.read_text().split()[0] + "\n")
        return real_worker(scratch, *options)

    monkeypatch.setattr(demo, "worker", forgetful_worker)
    monkeypatch.setattr(sys, "argv", ["demo", str(tmp_path)])

    assert demo.main() == 1
    assert "FAILED  no finished step ran again" in capsys.readouterr().out
