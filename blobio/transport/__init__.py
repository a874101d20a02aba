"""How a client reaches a service: one module for each dialect, loaded on use."""

from __future__ import annotations

from blobio.address import HTTP, HTTPS, LOCAL

TYPE_CHECKING = False
if TYPE_CHECKING:
    from blobio.transport.base import Transport
    from blobio.transport.connection import Dialer


def open_transport(dialer: Dialer) -> Transport:
    if group := getattr(dialer, "group", None):
        from blobio.transport.failover import Failover

        for service in group:
            service.token = dialer.token
        return Failover(group, _open_one)
    return _open_one(dialer)


def _open_one(dialer: Dialer) -> Transport:
    if dialer.address.dialect == LOCAL:
        from blobio.transport.local import LocalTransport

        return LocalTransport(dialer.address.path)

    if dialer.address.dialect in (HTTP, HTTPS):
        from blobio.transport.http import HttpTransport

        return HttpTransport(dialer)

    from blobio.transport.framed import FramedTransport
    from blobio.transport.session import Sessions, greet

    connection = greet(dialer)
    if connection is not None:
        return FramedTransport(Sessions(dialer, connection))

    from blobio.transport.classic import ClassicTransport

    return ClassicTransport(dialer)
