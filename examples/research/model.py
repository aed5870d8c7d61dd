"""A stand-in for a language model: a slow server on loopback. Stop it to cause an outage."""

import argparse
import contextlib
import json
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

PAUSE_S = 2.0
TOKENS_PER_WORD = 50


def answer(prompt: str) -> str:
    time.sleep(PAUSE_S)
    task, _, subject = prompt.partition(": ")
    return f"notes on {subject}" if task == "Survey" else f"A summary of the {subject}."


class Handler(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        text = answer(json.loads(self.rfile.read(int(self.headers["Content-Length"])))["prompt"])
        reply = {"text": text, "tokens": TOKENS_PER_WORD * len(text.split())}
        with contextlib.suppress(ConnectionError):  # the caller has been killed
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps(reply).encode())

    def log_message(self, *_: object) -> None:
        pass


def listen(port: int) -> ThreadingHTTPServer:
    return ThreadingHTTPServer(("127.0.0.1", port), Handler)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("port", type=int)
    with listen(parser.parse_args().port) as server, contextlib.suppress(KeyboardInterrupt):
        print(f"http://127.0.0.1:{server.server_port}", flush=True)
        server.serve_forever()
