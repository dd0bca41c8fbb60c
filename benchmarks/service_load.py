"""How quickly the service answers while it plans. Usage: python benchmarks/service_load.py

Twenty clients submit a small case at once to a server of its own on loopback, with a worker per core.
"""

import os
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil

from leeway.client import Client
from leeway.dicom.write_case import write_case

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from phantoms import SMALL_PROTOCOL, small_case
from servers import Server

CLIENTS, MOST_CALLS = 20, 20_000


def latencies_ms(server, job_id, while_true):
    found = []
    while while_true(found) and len(found) < MOST_CALLS:
        started = time.perf_counter()
        server.job(job_id)
        found.append(1e3 * (time.perf_counter() - started))
        time.sleep(0.05)
    return np.percentile(found, [50, 99, 100])


def main(folder):
    write_case(small_case(), "LOAD", folder / "case")
    (folder / "case/small.toml").write_text(SMALL_PROTOCOL)
    with Server(folder / "data", "--workers", os.cpu_count()) as server, ThreadPoolExecutor(CLIENTS) as threads:

        def plan(number):
            with Client(server.address) as client:
                client.plan(folder / "case", folder / f"out{number}", protocol=folder / "case/small.toml")

        job_id = server.ended(server.submit_small(folder / "case")).job_id
        idle = latencies_ms(server, job_id, lambda found: len(found) < 100)
        psutil.cpu_percent()
        runs = [threads.submit(plan, number) for number in range(CLIENTS)]
        busy = latencies_ms(server, job_id, lambda _: not all(run.done() for run in runs))
        print(
            f"{sum(run.exception() is None for run in runs)} of {CLIENTS} planned, "
            f"CPU {psutil.cpu_percent():.0f} % busy"
        )
    for title, found in (("idle", idle), ("planning", busy), ("ratio", busy / idle)):
        print(f"GetJob in ms, {title}: median {found[0]:.1f}, 99th percentile {found[1]:.1f}, worst {found[2]:.1f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
