"""A private RabbitMQ and the real Sarracenia, both kept to loopback."""

import contextlib
import os
import signal
import subprocess
import warnings
from pathlib import Path

import pika
import psutil

from support.harness import (
    clean_environment,
    free_port,
    is_gone,
    is_listening,
    need,
    need_peer,
    need_program,
    run,
    wait_until,
)

# Debian's /usr/sbin wrapper would switch to the system's account and folders.
RABBITMQ = "/usr/lib/rabbitmq/bin/rabbitmq-server"
USER, PASSWORD = "ana", "s3cret-word"


class Daemon:
    """A process in a group of its own, with its output in a file."""

    def __init__(self, log_path, *command, env=None, cwd=None):
        self.log_path = Path(log_path)
        self.command = [str(word) for word in command]
        self._env, self._cwd = env or {}, cwd
        self.start()

    def start(self):
        with self.log_path.open("ab") as log:
            self._log_start = log.tell()
            self.process = subprocess.Popen(
                self.command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd=self._cwd,
                start_new_session=True,
                env=clean_environment(**self._env),
            )
        return self

    def log(self):
        return self.log_path.read_bytes()[self._log_start :].decode(errors="replace")

    def await_log(self, text, count=1):
        def is_there():
            has_ended = self.process.poll() is not None
            found = self.log().count(text) >= count
            assert found or not has_ended, self.log()
            return found

        wait_until(is_there, f"{text!r} in {self.log_path}")
        return self

    def stop(self):
        self.process.terminate()
        assert self.process.wait(30) == 0, self.log()

    def kill(self):
        """kill -9 of the process and all that it started."""
        family = []
        if self.process.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                family = psutil.Process(self.process.pid).children(recursive=True)
            os.killpg(self.process.pid, signal.SIGKILL)
        for child in family:
            with contextlib.suppress(psutil.NoSuchProcess):
                child.kill()
        self.process.wait()
        wait_until(lambda: all(map(is_gone, family)), "the children to die")


class Rabbit:
    def __init__(self, folder):
        need(os.path.exists(RABBITMQ), "the program rabbitmq-server")
        epmd = need_program("epmd")
        ports = set()
        while len(ports) < 3:
            ports.add(free_port())
        self.port, dist_port, epmd_port = ports
        self.url = f"amqp://{USER}:{PASSWORD}@127.0.0.1:{self.port}/"
        (folder / "rabbitmq.conf").write_text(
            f"listeners.tcp.1 = 127.0.0.1:{self.port}\n"
            f"default_user = {USER}\ndefault_pass = {PASSWORD}\n"
        )
        (folder / "enabled_plugins").write_text("[].\n")
        (folder / "env.conf").touch()
        env = {
            "HOME": folder,
            "ERL_EPMD_ADDRESS": "127.0.0.1",
            "ERL_EPMD_PORT": epmd_port,
            "RABBITMQ_NODENAME": "private@localhost",
            "RABBITMQ_DIST_PORT": dist_port,
            "RABBITMQ_CONF_ENV_FILE": folder / "env.conf",
            "RABBITMQ_CONFIG_FILE": folder / "rabbitmq.conf",
            "RABBITMQ_ADVANCED_CONFIG_FILE": folder / "advanced.config",
            "RABBITMQ_ENABLED_PLUGINS_FILE": folder / "enabled_plugins",
            "RABBITMQ_MNESIA_BASE": folder / "db",
            "RABBITMQ_LOG_BASE": folder / "log",
            "RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS": "-start_epmd false"
            " -kernel inet_dist_use_interface {127,0,0,1}",
        }
        self._epmd = Daemon(folder / "epmd.out", epmd, "-address", "127.0.0.1", "-port", epmd_port)
        self.server = Daemon(folder / "server.out", RABBITMQ, env=env, cwd=folder)

    def await_ready(self):
        def is_ready():
            assert self.server.process.poll() is None, self.server.log()
            return is_listening(self.port)

        wait_until(is_ready, "RabbitMQ", 120)
        return self

    def close(self):
        self.server.kill()
        self._epmd.kill()

    @contextlib.contextmanager
    def channel(self):
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            connection = pika.BlockingConnection(pika.URLParameters(self.url + "%2F"))
        with connection:
            yield connection.channel()

    def new_exchange(self):
        name = f"xs_{os.urandom(6).hex()}"
        with self.channel() as channel:
            channel.exchange_declare(name, "topic", durable=True)
        return name


class Sr3:
    """Each run has a home of its own, with only the settings written here."""

    def __init__(self, home, rabbit, exchange):
        self._bin = need_peer("sr3")
        self._home = home
        self._rabbit = rabbit
        self._config = home / "config/sr3"
        self._broker = rabbit.url.replace(f":{PASSWORD}", "")
        self._exchange = exchange
        self._env = {
            "HOME": home,
            "XDG_CONFIG_HOME": home / "config",
            "XDG_CACHE_HOME": home / "cache",
            "PATH": f"{self._bin}:{os.environ['PATH']}",
        }
        self._config.mkdir(parents=True)
        (self._config / "credentials.conf").write_text(rabbit.url + "\n")

    def config_path(self, component):
        return self._config / component / "test.conf"

    def _configure(self, component, *lines):
        (self._config / component).mkdir(exist_ok=True)
        self.config_path(component).write_text("\n".join(lines) + "\n")

    def _posting(self, base_url, base_dir, version):
        v02 = ("post_format v02", "post_topicPrefix v02.post") if version == "v02" else ()
        return (
            f"post_broker {self._broker}",
            f"post_exchange {self._exchange}",
            f"post_baseUrl {base_url}",
            f"post_baseDir {base_dir}",
            *v02,
        )

    def _foreground(self, component):
        command = self._bin / "sr3", "foreground", f"{component}/test"
        return Daemon(self._home / f"{component}.out", *command, env=self._env, cwd=self._home)

    def post(self, base_url, base_dir, paths, version, *lines):
        self._configure("post", *self._posting(base_url, base_dir, version), *lines)
        run(self._bin / "sr3_post", "--config", "test", "--path", *paths, env=self._env)

    def watch(self, base_url, base_dir, version):
        posting = self._posting(base_url, base_dir, version)
        self._configure("watch", *posting, f"path {base_dir}", "sleep 0.1")
        return self._foreground("watch")

    def subscribe(self, folder, *lines):
        self._configure(
            "subscribe",
            f"broker {self._broker}",
            f"exchange {self._exchange}",
            "topicPrefix v02.post",
            "subtopic #",
            "mirror True",
            *lines,
            f"directory {folder}",
            "accept .*",
        )
        subscriber = self._foreground("subscribe")
        try:
            subscriber.await_log("binding")
            wait_until(self._is_bound, "sr3's binding")  # it logs that first
        except BaseException:
            subscriber.kill()
            raise
        return subscriber

    def _is_bound(self):
        """Send a post for a folder, which comes back if no queue takes it."""
        with self._rabbit.channel() as channel:
            channel.confirm_delivery()
            properties = pika.BasicProperties("text/plain", headers={"sum": "m,00"})
            body = "20260101000000 http://127.0.0.1:1/ probe"
            try:
                channel.basic_publish(self._exchange, "v02.post", body, properties, mandatory=True)
            except pika.exceptions.UnroutableError:
                return False
        return True
