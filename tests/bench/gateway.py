"""The gateway beside nginx and rclone, and the commands that read records."""

import os
import re
import resource
import shutil
import subprocess
from functools import partial

from support.harness import BLOBIO, MIB, free_port, is_listening, run, run_measured, sha, wait_until
from support.web import WEB, Web

from bench.core import LARGE, POOL
from bench.rig import program, timed
from blobio.records.format import format_record
from blobio.wire.classic import VERBS


def gateway(rig):
    server = rig.biod(*POOL, listen=["127.0.0.1:0", "http://127.0.0.1:0"])
    nginx, www = rig.nginx()
    web, blob = f"{server.addresses[1]}/blobs", os.urandom(4096)
    (www / "file").write_bytes(blob)

    def wrk(url):
        text = run(program("wrk"), "-t1", "-c8", "-d2s", url).stdout.decode()
        assert "Non-2xx" not in text and "Socket errors" not in text, text
        return float(re.search(r"Requests/sec: +([\d.]+)", text)[1])

    urls = {"nginx": f"{nginx}/file", "gateway": f"{web}/{server.put(blob)}"}
    race = rig.race("4 KiB keep-alive GET", "/s", {n: partial(wrk, url) for n, url in urls.items()})
    race.compare("gateway", "nginx", 0.3)

    large = os.urandom(LARGE)
    server.get(server.put(large))

    def speed(address):
        return LARGE / 1e6 / rig.replay(address, "get", [large], 1)

    contenders = {"native": partial(speed, server.address), "gateway": partial(speed, web)}
    rig.race("256 MiB get", "MB/s", contenders).compare("gateway", "native", 0.95)


def idle(rig):
    resource.setrlimit(
        resource.RLIMIT_NOFILE, (4096, resource.getrlimit(resource.RLIMIT_NOFILE)[1])
    )
    blob, contenders = os.urandom(4096), {}
    for name, count in (("none idle", 0), ("2,000 idle", 2000)):
        server = rig.biod(*POOL, "--net-timeout", "1h", listen=WEB)
        server.wires[1].put(blob)
        for _ in range(count):
            rig.callback((web := Web(server)).connection.close)
            assert web("GET", "/health") == 200
        address = f"{server.address}/blobs"
        contenders[name] = lambda at=address: 3000 / rig.replay(at, "get", [blob] * 3000, 4)
    race = rig.race("4 KiB GET, a connection each, beside idle keep-alive ones", "/s", contenders)
    race.compare("2,000 idle", "none idle", 0.9)


def restic(rig):
    """Each round has new servers, and so an empty repository. The files are in the page cache."""
    source = rig.new_folder("source")
    for number in range(1040):
        (source / str(number)).write_bytes(os.urandom(4 * MIB if number < 40 else 30_000))
    megabytes, latest = sum(path.stat().st_size for path in source.iterdir()) / 1e6, {}

    def gateway():
        (root := rig.new_folder("root")).joinpath("etc").mkdir()
        (root / "etc/biod.toml").write_text("[space.home]")
        return rig.biod(*POOL, root=root, listen=WEB).address + "/home/restic/"

    def rclone():
        port, folder = free_port(), rig.new_folder("rclone")
        serve = ["serve", "restic", "-q", "--config", "", "--addr", f"127.0.0.1:{port}", folder]
        rig.callback((process := subprocess.Popen([program("rclone"), *serve])).wait)
        rig.callback(process.terminate)
        wait_until(lambda: is_listening(port), "rclone")
        return f"http://127.0.0.1:{port}/"

    def speed(start, *arguments):
        command = [program("restic"), "--no-cache", "-r", f"rest:{latest[start]}", *arguments]
        os.sync()
        return megabytes / timed(lambda: run(*command, env={"RESTIC_PASSWORD": "bench"}))

    def backup(start):
        latest[start] = start()
        speed(start, "init")
        return speed(start, "backup", source)

    def restore(start):
        try:
            return speed(start, "restore", "latest", "--target", rig.folder / "restored")
        finally:
            shutil.rmtree(rig.folder / "restored")

    for work in (backup, restore):
        contenders = {start.__name__: partial(work, start) for start in (gateway, rclone)}
        rig.race(f"restic {work.__name__}", "MB/s", contenders, 3).compare("gateway", "rclone", 1)


def audit(rig):
    count, log = rig.options.records, rig.folder / "log.brr"
    with log.open("w") as file:
        for n in range(count):
            flow = f"tcp4~10.0.{n % 4}.{n % 251}:{32768 + n % 28000};10.0.0.1:1797"
            start, duration = 1_790_000_000 * 10**9 + n * 260_000_000, n * 7919 % 10**8
            file.write(
                format_record(
                    start, flow, VERBS[n % 5], sha(b"%d" % n), "ok", n % (4 * MIB), duration
                )
            )
    peaks = []

    def rate(*arguments):
        def work():
            peaks.append(run_measured(BLOBIO, "brr", *arguments, log, stdout=subprocess.DEVNULL)[0])

        return count / timed(work)

    commands = ["check", "report", "report --by client", "export", "export --format jsonl"]
    contenders = {command: partial(rate, *command.split()) for command in commands}
    race = rig.race(f"blobio brr, on {count:,} records", "/s", contenders, rounds=1)
    slowest = min(figures[0] for figures in race.figures.values())
    print(f"  -> slowest {slowest:,.0f}/s  target 200,000: {'met' if slowest >= 2e5 else 'MISSED'}")
    print(f"  largest process: {max(peaks) / MIB:.0f} MiB at its peak")


SUITES = (gateway, idle, restic, audit)
