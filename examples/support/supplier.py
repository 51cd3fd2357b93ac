"""A shop on loopback that does whatever it is asked, and counts. It prints its port."""

import json
import sys
import threading
from collections import Counter
from http.server import BaseHTTPRequestHandler, HTTPServer

effects = Counter()


class Shop(BaseHTTPRequestHandler):
    def do_POST(self):
        _, customer, effect = self.path.split("/")
        effects[customer, effect] += 1
        self.reply(f"{effect} #{effects[customer, effect]}")

    def do_GET(self):
        self.reply(
            {e: count for (customer, e), count in effects.items() if customer == self.path[1:]}
        )

    def reply(self, value):
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps(value).encode())

    def log_message(self, *_):
        pass


if __name__ == "__main__":
    server = HTTPServer(("127.0.0.1", 0), Shop)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    print(server.server_port, flush=True)
    sys.stdin.read()  # Ends with the process that started it.
