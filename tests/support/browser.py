"""Chromium, through WebDriver, in the network of a server that was started under `alone()`."""

import json
import os
import signal
import subprocess

from support.harness import clean_environment, need_program, wait_until
from support.web import beside

_DRIVER = "http://127.0.0.1:9515"


class Browser:
    """Downloads go to the folder's `downloads`."""

    def __init__(self, server, folder):
        self._server, self._folder = server, folder
        self._session = ""

    def __enter__(self):
        command = [
            "nsenter",
            "--net",
            "--target",
            str(self._server.pid),
            need_program("chromedriver"),
        ]
        self._driver = subprocess.Popen(
            [*command, "--port=9515", "--silent"],
            env=clean_environment(HOME=self._folder),
            start_new_session=True,
        )
        options = {
            "binary": need_program("chromium"),
            "args": ["--headless", "--no-sandbox", f"--user-data-dir={self._folder}/profile"],
            "prefs": {"download.default_directory": f"{self._folder}/downloads"},
        }
        try:
            wait_until(lambda: self._curl(f"{_DRIVER}/status", status=None).stdout, "chromedriver")
            wanted = {"alwaysMatch": {"goog:chromeOptions": options}}
            self._session = "/" + self._call("", capabilities=wanted)["sessionId"]
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        if self._session:
            self._curl("-X", "DELETE", f"{_DRIVER}/session{self._session}", status=None)
        os.killpg(self._driver.pid, signal.SIGKILL)
        self._driver.wait()

    def _curl(self, *arguments, **options):
        return beside(self._server, need_program("curl"), "-s", *arguments, **options)

    def _call(self, path, **body):
        reply = self._curl("-d", json.dumps(body), f"{_DRIVER}/session{self._session}{path}")
        value = json.loads(reply.stdout)["value"]
        assert not (isinstance(value, dict) and "error" in value), value
        return value

    def go(self, url):
        self._call("/url", url=url)

    def run(self, script):
        return self._call("/execute/sync", script=script, args=[])

    def text(self):
        return self.run("return document.body.innerText")

    def click(self, text):
        (element,) = self._call("/element", using="link text", value=text).values()
        self._call(f"/element/{element}/click")
