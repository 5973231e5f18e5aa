"""Runs a study in two processes, kills one, and runs it again. Start it only in a fresh network namespace."""

import fcntl
import json
import socket
import struct
import subprocess
import sys
import time
from pathlib import Path

SET_INTERFACE_FLAGS, UP = 0x8914, 0x1


def launch(config, port):
    command = [sys.executable, "-m", "jaxcredit", "run", config, "--out", "two", "--device", "cpu"]
    command += ["--coordinator", f"127.0.0.1:{port}", "--processes", "2", "--process"]
    return [
        subprocess.Popen([*command, rank], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        for rank in "01"
    ]


def outcome(process):
    try:
        output = process.communicate(timeout=240)[0]
    finally:
        process.kill()
    return {"code": process.returncode, "output": output}


if __name__ == "__main__":
    assert [name for _, name in socket.if_nameindex()] == ["lo"]
    with socket.socket() as handle:
        fcntl.ioctl(handle, SET_INTERFACE_FLAGS, struct.pack("16sh14x", b"lo", UP))
    socket.sethostname("localhost")  # the processes find each other by this name

    first, second = launch(sys.argv[1], 7001)
    deadline = time.monotonic() + 240
    while not list(Path("two.parts").glob("*.npz")) and first.poll() is None and time.monotonic() < deadline:
        time.sleep(0.02)
    second.kill()
    survivor, _ = outcome(first), outcome(second)
    left = {"parts": len(list(Path("two.parts").glob("*.npz"))), "results": Path("two").exists()}
    print(
        json.dumps(
            {"survivor": survivor, **left, "again": [outcome(each) for each in launch(sys.argv[1], 7002)]}
        )
    )
