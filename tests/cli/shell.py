"""Running the real program in a directory of its own."""

import contextlib
import json
import os
import pty
import select
import shlex
import signal
import sqlite3
import subprocess
import sys
import termios
import threading
import time

PROGRAM = [sys.executable, "-m", "perdure"]
PATIENCE_S = 60


class Shell(contextlib.ExitStack):
    def __init__(self, directory):
        super().__init__()
        self.directory = directory
        self.store = directory / "perdure.db"
        # Of the caller's environment, nothing that chooses a store or changes the output.
        self.environment = {"PATH": os.environ["PATH"], "TERM": "xterm", "PYTHONUTF8": "1"}

    def __call__(self, *words, code=0, stdin=""):
        process = self.spawn(*words, stdin=subprocess.PIPE)
        return self.finish(process, code, stdin)

    def objects(self, *words, **expected):
        return [json.loads(line) for line in self(*words, "--json", **expected).stdout.splitlines()]

    def object(self, *words, **expected):
        (only,) = self.objects(*words, **expected)
        return only

    def refusal(self, *words, code=2):
        """The message of a command that must print nothing else."""
        done = self(*words, code=code)
        assert done.stdout == ""
        (message,) = done.stderr.splitlines()
        return message

    def spawn(self, *words, **streams):
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **streams}
        process = subprocess.Popen(
            [*PROGRAM, *words],
            cwd=self.directory,
            env=self.environment,
            encoding="utf-8",
            **streams,
        )
        self.enter_context(process)
        self.callback(process.kill)
        return process

    def finish(self, process, code=0, stdin=None):
        stdout, stderr = process.communicate(stdin, timeout=PATIENCE_S)
        assert process.returncode == code, stderr
        assert "Traceback" not in (stderr or "")
        return subprocess.CompletedProcess(process.args, code, stdout, stderr)

    def stop(self, process, number=signal.SIGTERM, code=0):
        process.send_signal(number)
        return self.finish(process, code)

    def worker(self, *words):
        """The process, once it is ready, and what it says that it serves."""
        process = self.spawn("worker", *words, "--json", "--drain", "0")
        return process, json.loads(process.stdout.readline())

    def told(self, process, text):
        """Reads a running command's stderr up to the line that has this, and gives that line."""
        watchdog = threading.Timer(PATIENCE_S, process.kill)
        watchdog.start()
        try:
            seen = []
            for line in process.stderr:
                if text in line:
                    return line.strip()
                seen.append(line)
            raise AssertionError(f"It ended without saying {text!r}:\n{''.join(seen)}")
        finally:
            watchdog.cancel()

    def paste(self, line, *more, **expected):
        """Runs the command that ends a line of advice."""
        return self(*shlex.split(line.partition(" -m perdure ")[2]), *more, **expected)

    def terminal(self):
        terminal = Terminal()
        self.callback(terminal.close)
        return terminal

    def write(self, name, text):
        path = self.directory / name
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)

    def read(self, name):
        return (self.directory / name).read_text()

    def sql(self, statement, *parameters):
        with contextlib.closing(sqlite3.connect(self.store, isolation_level=None)) as db:
            return db.execute(statement, parameters).fetchall()

    def edit_journal(self, key, old, new):
        self.sql(
            "UPDATE perdure_chunks SET body = CAST(replace(CAST(body AS TEXT), ?, ?) AS BLOB) "
            "WHERE stream = (SELECT id FROM perdure_streams WHERE key = ?)",
            *(old, new, key),
        )

    def wait_for_file(self, name):
        _until((self.directory / name).exists)

    def wait_until_gone(self, key):
        _until(lambda: not self.sql("SELECT 1 FROM perdure_streams WHERE key = ?", key))

    def wait_for_entry(self, text, key):
        def is_there():
            with contextlib.suppress(sqlite3.OperationalError):  # it has no tables yet
                return self.sql(
                    "SELECT 1 FROM perdure_chunks c JOIN perdure_streams s ON s.id = c.stream "
                    "WHERE key = ? AND instr(CAST(body AS TEXT), ?)",
                    *(key, text),
                )

        self.wait_for_file("perdure.db-wal")
        _until(is_there)


class Terminal:
    def __init__(self):
        self._reader, self.device = pty.openpty()
        termios.tcsetwinsize(self.device, (24, 200))
        self.shown = b""

    def wait_for(self, text):
        def is_shown():
            while select.select([self._reader], [], [], 0)[0]:
                self.shown += os.read(self._reader, 65536)
            return text.encode() in self.shown

        _until(is_shown)

    def close(self):
        os.close(self._reader)
        os.close(self.device)


def _until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)
