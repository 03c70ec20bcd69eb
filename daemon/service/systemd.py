"""systemd's notification protocol. Without systemd, all of this does nothing."""

import asyncio
import os
import socket
from contextlib import suppress

from daemon.service.health import Health


def notify(message: str) -> None:
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return
    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.setblocking(False)
        channel.sendto(message.encode(), "\0" + address[1:] if address[0] == "@" else address)


async def feed_watchdog(health: Health) -> None:
    """It goes hungry both when the event loop hangs and when only dispatch does."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    while microseconds.isdecimal() and int(microseconds):
        if not health.why_not_alive():
            notify("WATCHDOG=1")
        await asyncio.sleep(int(microseconds) / 1e6 / 3)
