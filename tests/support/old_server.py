"""A stand-in for the C servers: no framed protocol, and their habit of saying ok too early."""

import contextlib
import socketserver
import threading

from support.harness import NO, OK, sha


class Threaded(socketserver.ThreadingTCPServer):
    daemon_threads = True

    def handle_error(self, *_):
        pass

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        self.address = f"127.0.0.1:{self.server_address[1]}"
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class OldServer(Threaded):
    def __init__(self, two_stage=False, keeps=True):
        super().__init__(("127.0.0.1", 0), _Request)
        self.two_stage = two_stage
        self.keeps = keeps
        self.blobs = {}
        self.answers = []


class _Request(socketserver.StreamRequestHandler):
    timeout = 5

    def handle(self):
        verb, _, udig = self.rfile.readline().decode().strip().partition(" ")
        blobs, say = self.server.blobs, self.wfile.write
        if verb in ("put", "give"):
            self._receive(verb, udig)
        elif verb not in ("get", "take", "eat") or udig not in blobs:
            say(NO)
        else:
            say(OK if verb == "eat" else OK + blobs[udig])
            if verb == "take":
                self.server.answers.append(self.rfile.readline())
                if self.server.answers[-1] == OK:
                    del blobs[udig]
                    say(OK)

    def _receive(self, verb, udig):
        if self.server.two_stage:
            self.wfile.write(OK)
        blob = b""
        with contextlib.suppress(TimeoutError):
            while sha(blob) != udig and (chunk := self.rfile.read1(1 << 20)):
                blob += chunk
        if sha(blob) != udig or not self.server.keeps:
            self.wfile.write(NO)
            return
        self.server.blobs[udig] = blob
        self.wfile.write(OK)
        if verb == "give":
            self.server.answers.append(self.rfile.readline())


class ScriptedServer(Threaded):
    """Speaks the framed greeting, answers one request with these bytes, and closes."""

    def __init__(self, answer, hears_more=False):
        class Handler(socketserver.StreamRequestHandler):
            def handle(self):
                self.rfile.readline()
                self.wfile.write(b"ok framed 1\n")
                self.rfile.readline()
                self.wfile.write(answer)
                if hears_more:
                    self.rfile.readline()

        super().__init__(("127.0.0.1", 0), Handler)
