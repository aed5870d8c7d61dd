"""A TCP link between two ports on loopback, which a test can break as real ones break."""

import contextlib
import socket
import threading

_HOST = "127.0.0.1"


class Trap:
    """Springs once, on the first request that contains `pattern`."""

    def __init__(self, pattern, holds):
        self.pattern = pattern
        self.holds = holds
        self.sprung = threading.Event()
        self.released = threading.Event()
        self.reply = b""
        self.answered = threading.Event()

    def release(self):
        self.released.set()


class Proxy:
    """Use it in a `with` block, and connect to its `port`. It runs in threads of its own."""

    def __init__(self, target_port):
        self.target_port = target_port
        self._door = socket.create_server((_HOST, 0))
        self.port = self._door.getsockname()[1]
        self._lock = threading.Lock()
        self._links = set()
        self._traps = []
        self._waiting = []
        self._open = True
        self._flowing = threading.Event()
        self._flowing.set()

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        self.cut()
        _hang_up(self._door)
        self._door.close()
        self._flowing.set()
        for trap in self._traps:
            trap.release()

    def reroute(self, url):
        return url.replace(f"{_HOST}:{self.target_port}", f"{_HOST}:{self.port}")

    def cut(self):
        """Hang up on everyone, now and until `mend`."""
        self._open = False
        self.drop_connections()

    def drop_connections(self):
        with self._lock:
            for link in self._links:
                _hang_up(link.client)
                _hang_up(link.server)

    def black_hole(self):
        """Pass nothing on, not even a hang-up. It all arrives late, after `mend`."""
        self._flowing.clear()

    def mend(self):
        self._open = True
        self._flowing.set()

    def drop_reply(self, pattern):
        """Deliver a request, and hang up when the server has answered it."""
        return self._set(Trap(pattern, holds=False))

    def hold_request(self, pattern):
        """Keep a request back and hang up on its sender. It is delivered on `release`."""
        return self._set(Trap(pattern, holds=True))

    def _set(self, trap):
        with self._lock:
            self._traps.append(trap)
            self._waiting.append(trap)
        return trap

    def _trap_for(self, data):
        with self._lock:
            for trap in self._waiting:
                if trap.pattern in data:
                    self._waiting.remove(trap)
                    return trap
        return None

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client, _ = self._door.accept()
                threading.Thread(target=self._serve, args=[client], daemon=True).start()

    def _serve(self, client):
        with client, socket.socket() as server, contextlib.suppress(OSError):
            server.connect((_HOST, self.target_port))
            link = _Link(client, server)
            with self._lock:
                if not self._open:
                    return
                self._links.add(link)
            replies = threading.Thread(target=self._carry_replies, args=[link], daemon=True)
            replies.start()
            self._carry_requests(link)
            replies.join()
            with self._lock:
                self._links.discard(link)

    def _carry_requests(self, link):
        with contextlib.suppress(OSError):
            while data := self._receive(link.client):
                trap = link.trap = self._trap_for(data)
                if trap is not None:
                    trap.sprung.set()
                    if trap.holds:
                        _hang_up(link.client)
                        trap.released.wait()
                link.server.sendall(data)
                if trap is not None:
                    return
        _hang_up(link.server)

    def _carry_replies(self, link):
        with contextlib.suppress(OSError):
            while (data := self._receive(link.server)) and link.trap is None:
                link.client.sendall(data)
            if link.trap is not None:
                link.trap.reply = data
        _hang_up(link.client)
        _hang_up(link.server)
        if link.trap is not None:
            link.trap.answered.set()

    def _receive(self, end):
        try:
            return end.recv(1 << 16)
        finally:
            self._flowing.wait()


class _Link:
    def __init__(self, client, server):
        self.client, self.server, self.trap = client, server, None
        for end in (client, server):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def _hang_up(end):
    with contextlib.suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
