"""Joining other processes. They meet on the loopback address, and open no device."""

import os
import signal
import socket
import subprocess
import sys

import jax
import pytest

import jaxcredit as jc
from jaxcredit.study._processes import joined

PROGRAM = """
import sys, time, jax
from jaxcredit.study._processes import joined
with joined(False, sys.argv[1], 3, int(sys.argv[2])):
    print(jax.config.values["jax_cuda_visible_devices"], flush=True)
    time.sleep(200)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="It needs SIGTERM.")
def test_processes_that_see_the_same_cards_take_one_each_and_end_when_told():
    with socket.create_server(("127.0.0.1", 0)) as unused:
        address = f"127.0.0.1:{unused.getsockname()[1]}"
    direct = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", PROGRAM, address, str(rank)],
            env=direct | {"CUDA_VISIBLE_DEVICES": shown},
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank, shown in enumerate(["0,1", "2,3", "0,1"])
    ]
    try:
        assert [each.stdout.readline().strip() for each in processes] == ["0", "all", "1"]
        processes[2].terminate()
        assert processes[2].wait(20) == -signal.SIGTERM
    finally:
        for each in reversed(processes):
            each.kill()
            each.communicate()


@pytest.mark.parametrize(
    ("shown", "chosen", "passed"),
    [("3", None, [0]), ("0,1", None, None), ("", None, None), ("0,1,2", [1, 2], [1, 2])],
)
def test_jax_is_told_which_cards_are_this_processs(monkeypatch, shown, chosen, passed):
    calls = []
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", shown)
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **options: calls.append(options))
    with joined(True, None, None, None, chosen):
        assert [options["local_device_ids"] for options in calls] == [passed]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [((False, None, None, None, [0]), "goes with"), ((False, "localhost", 2, 0), "HOST:PORT")],
)
def test_flags_that_make_no_sense_are_refused(arguments, words):
    with pytest.raises(jc.InputError, match=words), joined(*arguments):
        pass
