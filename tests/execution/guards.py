"""Checks that a cluster which the tests have started is closed to others."""

import dask
import psutil
import pytest
from distributed import Client, Security


def listening_hosts(*pids):
    sockets = [one for pid in pids for one in psutil.Process(pid).net_connections("inet")]
    return {one.laddr.ip for one in sockets if one.status == psutil.CONN_LISTEN}


def assert_needs_the_key(address):
    """Neither a plain client gets in, nor one with keys of its own."""
    assert address.startswith("tls://127.")
    attempts = (address.replace("tls:", "tcp:"), None), (address, Security.temporary())
    for place, security in attempts:
        with dask.config.set({"distributed.comm.timeouts.connect": "1s"}), pytest.raises(OSError):
            Client(place, security=security, timeout=1, set_as_default=False)
