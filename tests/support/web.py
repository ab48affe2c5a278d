"""`cachefs agent web`, and a client that changes nothing in what it sends or gets."""

import re
import socket
from contextlib import closing
from http.client import HTTPConnection, HTTPResponse

from support.browser import Document
from support.fleet import PATIENCE, wait_until

PERSON = {"Upgrade_Insecure_Requests": "1"}
"""The header field by which the server knows a browser."""


class Web:
    """A running server. `process` is its command, and `address` its `HOST:PORT`."""

    def __init__(self, fleet, *flags, user=1, **options):
        cache = fleet.cache(user)
        self.process = process = fleet.start(
            "agent", "web", "--listen", "127.0.0.1:0", "--cache-dir", cache, *flags, **options
        )
        wait_until(lambda: "is at" in process.err or not process.running, "the web server")
        assert process.running, process.err
        self.address = re.search(r"http://(\S+)/", process.err)[1]

    def connect(self):
        return HTTPConnection(self.address, timeout=PATIENCE)

    def get(self, target, method="GET", **fields):
        """The response, with its content as `body`. `If_Match=` stands for `If-Match:`."""
        with closing(self.connect()) as connection:
            headers = {name.replace("_", "-"): value for name, value in fields.items()}
            connection.request(method, target, headers=headers)
            response = connection.getresponse()
            response.body = response.read()
            return response


def begin(address, target, version="1.1"):
    """The response to a request that is sent as it is, by a client that buffers little."""
    host, port = address.split(":")
    with socket.socket() as client:
        client.settimeout(PATIENCE)
        client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 8192)
        client.connect((host, int(port)))
        client.sendall(f"GET {target} HTTP/{version}\r\nHost: localhost\r\n\r\n".encode())
        (response := HTTPResponse(client)).begin()
        return response


def elements_in(response, name):
    return [at for tag, at in Document(response.body.decode()).elements if tag == name]


def links_in(response):
    """The addresses of a listing's entries, without their queries."""
    links = elements_in(response, "a")
    return [at["href"].partition("?")[0] for at in links if at.get("class") == "row"]
