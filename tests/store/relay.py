"""A loopback TCP relay to a test's Postgres, which can lose a connection at a chosen moment."""

import contextlib
import socket
import threading

_REPLY_SECONDS = 0.2
"""How long a server gets to finish a request whose reply is to be lost."""


class Relay:
    """Use it as a context manager, and connect to `url(...)`."""

    def __init__(self, server):
        """`server` is a `PostgresServer` or a `PgBouncer`."""
        self._target = server.socket
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._sockets = []
        self._trap = None
        self._withheld = None
        self.sprung = threading.Event()
        self.refusing = False
        """While true, new connections are closed at once."""

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        _close(self._listener, *self._sockets)

    def url(self, direct_url, credentials="postgres"):
        """The URL, through this relay, of the database at `direct_url`."""
        database = direct_url.partition("?")[0].rpartition("/")[2]
        port = self._listener.getsockname()[1]
        options = "sslmode=disable&gssencmode=disable"
        return f"postgresql://{credentials}@127.0.0.1:{port}/{database}?{options}"

    def cut(self):
        """Drop every connection now."""
        _close(*self._sockets)

    def trap(self, marker, lose, then_refuse=False):
        """Spoil the next request that contains the bytes `marker`, by losing one of these:

        "request": the client is cut off, and the request is kept back for `deliver`;
        "reply": the server gets the request, and the client is cut off before any reply;
        "everything": the request vanishes, and the connection stays open.
        """
        self.sprung.clear()
        self._trap = marker, lose, then_refuse

    def deliver(self):
        """Hand the server the request that was kept back, and wait until it is done with it."""
        server, request, answering = self._withheld
        server.sendall(request)
        server.shutdown(socket.SHUT_WR)
        answering.join()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                server = socket.socket(
                    socket.AF_UNIX if isinstance(self._target, str) else socket.AF_INET
                )
                self._sockets += client, server
                if self.refusing or server.connect_ex(self._target):
                    _close(client, server)
                else:
                    threading.Thread(target=self._ask, args=(client, server), daemon=True).start()

    def _ask(self, client, server):
        muted = threading.Event()
        answering = threading.Thread(target=_answer, args=(client, server, muted), daemon=True)
        answering.start()
        with contextlib.suppress(OSError):
            while request := client.recv(2**20):
                if self._trap and self._trap[0] in request:
                    (_, lose, self.refusing), self._trap = self._trap, None
                    self._withheld = server, request, answering
                    muted.set()
                    if lose == "reply":
                        server.sendall(request)
                        server.shutdown(socket.SHUT_WR)
                        answering.join(_REPLY_SECONDS)
                    if lose != "everything":
                        _close(client)
                    self.sprung.set()
                    return
                server.sendall(request)
        _close(client, server)


def _answer(client, server, muted):
    with contextlib.suppress(OSError):
        while reply := server.recv(2**20):
            if not muted.is_set():
                client.sendall(reply)
    _close(client)


def _close(*sockets):
    for each in sockets:
        with contextlib.suppress(OSError):
            each.shutdown(socket.SHUT_RDWR)
        each.close()
