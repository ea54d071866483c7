"""How workers reach their scheduler, and the settings that both run under."""

import json
import socket
import sys
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

from stochupd.core.errors import InputError

if TYPE_CHECKING:
    from distributed import Security

LOOPBACK = "127.0.0.1"

DASK_CONFIG: dict[str, Any] = {
    # Dask's profiling and monitoring take a tenth of a core from each process.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.scheduler.active-memory-manager.start": False,
    # A model that holds the interpreter lock for an hour sends no heartbeat, and is not dead.
    "distributed.scheduler.worker-ttl": None,
    "distributed.admin.tick.limit": "1000d",
    # Workers die of wall times and pre-emption too, through no fault of their task.
    "distributed.scheduler.allowed-failures": 6,
    "distributed.scheduler.work-stealing-interval": "100ms",
    "distributed.admin.large-graph-warning-threshold": "1TB",
    # No proxy: anyone on the machine can open the dashboard.
    "distributed.scheduler.http.routes": [
        "distributed.http.scheduler.info",
        "distributed.http.scheduler.json",
        "distributed.http.health",
        "distributed.http.statics",
    ],
    "distributed.worker.http.routes": ["distributed.http.health"],
}


@dataclass(frozen=True)
class Connection:
    """A scheduler's address and TLS keys. With ``key`` anyone can run code as the run's owner."""

    address: str
    certificate: str
    key: str = field(repr=False)
    #: Workers listen on this interface, or else on their host name's address, or on loopback.
    interface: str | None
    on_loopback: bool

    def security(self) -> "Security":
        from distributed import Security

        return Security(
            require_encryption=True,
            tls_ca_file=self.certificate,
            tls_worker_cert=self.certificate,
            tls_worker_key=self.key,
            tls_client_cert=self.certificate,
            tls_client_key=self.key,
        )

    def to_line(self) -> bytes:
        return json.dumps(asdict(self)).encode() + b"\n"


def own_host(interface: str | None) -> str:
    """This machine's address on ``interface``, or the one that its host name stands for."""
    if interface is None:
        return socket.gethostbyname(socket.gethostname())
    from distributed.utils import get_ip_interface

    try:
        return get_ip_interface(interface)
    except ValueError as error:
        raise InputError(f"cluster.interface, on {socket.gethostname()}: {error}.") from None


def modules_for_workers() -> list[str]:
    """The package's modules that this campaign uses, and that tasks may therefore need."""
    layers = ("methods", "runtime", "inference", "likelihoods", "distributions", "models")
    return [
        name for name in sys.modules if name.startswith(tuple(f"stochupd.{x}." for x in layers))
    ]
