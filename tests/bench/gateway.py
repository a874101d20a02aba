"""The gateway beside nginx, and the commands that read records."""

import os
import re
import subprocess
from functools import partial

from support.harness import BLOBIO, MIB, run, run_measured, sha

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


SUITES = (gateway, audit)
