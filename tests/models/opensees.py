"""OpenSeesPy, without the port that its built-in MPI opens on every interface when imported."""

import os
import socket

import psutil


def _listeners():
    sockets = psutil.Process().net_connections("tcp")
    return {one.fd for one in sockets if one.status == psutil.CONN_LISTEN}


_before = _listeners()
import openseespy.opensees as ops  # noqa: E402, F401

# MPI has no setting for this, and needs a listener to finish, so one on loopback takes its place.
for _descriptor in _listeners() - _before:
    with socket.create_server(("127.0.0.1", 0)) as _listener:
        _listener.setblocking(False)
        os.dup2(_listener.fileno(), _descriptor)
