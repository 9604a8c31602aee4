"""A calibration and a loop over real Channel Access, between two processes on 127.0.0.1."""

import importlib.util
import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from support import free_port, require

SCRIPT = Path(__file__).with_name("over_epics.py")


def confined(server_port, repeater_port):
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("EPICS_")}
    return inherited | {
        "OPHYD_CONTROL_LAYER": "caproto",
        "EPICS_CA_AUTO_ADDR_LIST": "NO",
        "EPICS_CAS_AUTO_BEACON_ADDR_LIST": "NO",
        "EPICS_CA_NAME_SERVERS": "",
        "EPICS_CAS_IGNORE_ADDR_LIST": "",
        "EPICS_CA_ADDR_LIST": "127.0.0.1",
        "EPICS_CAS_INTF_ADDR_LIST": "127.0.0.1",
        "EPICS_CAS_BEACON_ADDR_LIST": "127.0.0.1",
        "EPICS_CA_SERVER_PORT": str(server_port),
        "EPICS_CAS_SERVER_PORT": str(server_port),
        "EPICS_CA_REPEATER_PORT": str(repeater_port),
        "EPICS_CAS_BEACON_PORT": str(repeater_port),
    }


def test_a_bench_of_epics_devices_is_calibrated_and_corrected(tmp_path):
    require(importlib.util.find_spec("caproto"), "caproto")
    log = tmp_path / "ioc.log"
    # This socket takes the beacons in place of a repeater, so none is started.
    with socket.socket(type=socket.SOCK_DGRAM) as repeater, log.open("w") as errors:
        repeater.bind(("127.0.0.1", 0))
        options = {"env": confined(free_port(), repeater.getsockname()[1]), "text": True}
        with subprocess.Popen(
            [sys.executable, SCRIPT, "ioc"], stdout=subprocess.PIPE, stderr=errors, **options
        ) as ioc:
            try:
                assert ioc.stdout.readline() == "ready\n", log.read_text()
                client = subprocess.run(
                    [sys.executable, SCRIPT, "client"], capture_output=True, timeout=300, **options
                )
            finally:
                ioc.kill()
        assert repeater.recvfrom(64)[1][0] == "127.0.0.1"

    assert client.returncode == 0, client.stderr
    assert "LEFT LOOPBACK" not in client.stderr + log.read_text()
    result = json.loads(client.stdout.splitlines()[-1])
    assert result["mirrored"]
    assert result["rotation_deg"] == pytest.approx(37, abs=0.5)
    assert result["before"] < 0.7 < result["BEST"] - 0.02 < result["STREHL"]
    assert 1.0 < result["STEP"] <= 1.5
