"""A stand-in for a language model: a server on loopback that streams one scripted conversation."""

import json
import threading
import time
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

PAUSE_S = 0.1
SCRIPT = {  # from the last message, to what it says and the tool that it calls
    "arrived broken": ("It arrived broken, so I will refund it.", "refund"),
    "refunded": ("Your money is on its way.", None),
    "not approved": ("I am not allowed to refund it.", None),
}
OPENING = ("Let me look at that order.", "look_up")


def answer(last_message: str) -> Iterator[dict[str, object]]:
    text, tool = SCRIPT.get(last_message, OPENING)
    for word in text.split():
        time.sleep(PAUSE_S)
        yield {"token": f"{word} "}
    if tool is not None:
        yield {"tool": tool, "arguments": {"order": 7}}
    yield {"done": True}


class Handler(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        messages = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.send_response(200)
        self.end_headers()
        for part in answer(messages[-1]["text"]):
            self.wfile.write(f"{json.dumps(part)}\n".encode())

    def log_message(self, *_: object) -> None:
        pass


def serve() -> ThreadingHTTPServer:
    """Starts it on a free port, in the background."""
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return server
