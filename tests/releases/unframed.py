"""A relay that refuses the framed greeting, which is the only way to an old dialect's client."""

import select
import socket
import socketserver

from support.harness import MIB, NO, dial
from support.old_server import Threaded


class Unframed(Threaded):
    def __init__(self, behind):
        super().__init__(("127.0.0.1", 0), _Request)
        self.behind = behind
        self.verbs = set()


class _Request(socketserver.StreamRequestHandler):
    rbufsize = 0  # a buffer would swallow the bytes after the line
    disable_nagle_algorithm = True

    def handle(self):
        line, near = self.rfile.readline(), self.request
        if line.startswith(b"framed "):
            near.sendall(NO)
            return
        self.server.verbs.add(line.split()[0].decode())
        with dial(self.server.behind) as far:
            far.sendall(line)
            others = {near: far, far: near}
            while far in others:
                source = select.select(list(others), [], [])[0][0]
                if data := source.recv(MIB):
                    others[source].sendall(data)
                else:
                    others.pop(source).shutdown(socket.SHUT_WR)
