"""The framed protocol, spoken by hand from docs/framed-protocol.md."""


class Session:
    def __init__(self, server, hello="framed 1"):
        self.sock = server.begin(hello)
        self.input = self.sock.makefile("rb")
        assert self.input.readline() == b"ok framed 1\n"

    def send(self, verb, *arguments, body=b""):
        self.sock.sendall(" ".join(map(str, [verb, len(body), *arguments])).encode() + b"\n" + body)

    def reply(self):
        """Return the errno, or else the arguments and the body."""
        body = b""
        while True:
            word, number, *rest = self.input.readline().decode().split()
            if word == "no":
                assert rest, "a refusal has a sentence"
                self.partial = body
                return int(number)
            body += self.input.read(int(number))
            if word == "ok":
                return (*rest, body)

    def ask(self, *words, **body):
        self.send(*words, **body)
        return self.reply()

    def close(self):
        self.input.close()
        self.sock.close()
