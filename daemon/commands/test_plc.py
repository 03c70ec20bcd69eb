"""Test that a PLC under the contract lets go when the daemon falls silent. This writes to it.

It claims the PLC's pumps and valves in their present state, switches none, and withholds the
heartbeat. For that time local control cannot move them. Stop the daemon first, and have SCADA
watched. The result goes into the journal: the daemon commands a PLC only after it has passed.

The exit code is 1 if a PLC fails, or could not be tested.

examples:
  hydrohelm test-plc town.toml
  hydrohelm test-plc town.toml --plc hill --yes
"""

from __future__ import annotations

import argparse
import signal
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from daemon.commands.common import Exit
from daemon.commands.owner import user_name
from twin.errors import InputError, suggestion

if TYPE_CHECKING:
    from daemon.control.records.plc_tests import PlcTest
    from daemon.site.model import Site


def configure(parser: argparse.ArgumentParser) -> None:
    """Add arguments for the site, the PLCs to test, and consent to write to them."""
    parser.add_argument("site", type=Path, metavar="SITE", help="the site file")
    parser.add_argument("--plc", action="append", metavar="NAME", help="this PLC; default: each")
    parser.add_argument("--yes", action="store_true", help="consent without being asked")
    parser.add_argument(
        "--simulated", action="store_true", help="take the time and its pace from `hydrohelm plc`"
    )


def run(args: argparse.Namespace) -> Exit:
    """Say what the test will do, ask for consent, and test each PLC."""
    import asyncio

    from daemon.commissioning.onboarding.watchdog_check import contract_assets, longest_wait_s
    from daemon.control.records.plc_tests import UPGRADE
    from daemon.site.loading import load_site

    site = load_site(args.site)
    if not (assets := contract_assets(site)):
        raise InputError(
            f"{args.site}: no asset is commanded under the PLC contract, so there is nothing to "
            "test; check live.mode, live.control and live.by_levels"
        )
    if site.live.contract == 1:
        raise InputError(f"{args.site}: a PLC of contract 1 cannot be commanded; {UPGRADE}")
    if not site.opcua:
        raise InputError(f"{args.site}: no signal has a tag; add an [opcua.plc] table")
    for plc in (plcs := list(dict.fromkeys(args.plc or assets))):
        if plc not in assets:
            raise InputError(f"--plc {plc}: no such PLC is commanded{suggestion(plc, assets)}")
        print(
            f"{plc}: {', '.join(assets[plc])} will be held in their present state, and left with "
            f"no heartbeat for up to {longest_wait_s(site, plc):.0f} s."
        )
    if not (args.yes or _consents()):
        raise InputError("nothing was written; answer yes, or give --yes, to run the test")
    try:
        return Exit.DONE if asyncio.run(_test(site, plcs, args.simulated)) else Exit.NO
    except asyncio.CancelledError:
        raise KeyboardInterrupt from None


def _consents() -> bool:
    try:
        return sys.stdin.isatty() and input('Type "yes" to write to the plant: ').strip() == "yes"
    except EOFError:
        return False


async def _test(site: Site, plcs: list[str], is_simulated: bool) -> bool:
    import asyncio
    from functools import partial

    from adapters.ports import Quality, UnreachableError
    from daemon.commissioning.onboarding.watchdog_check import InconclusiveError, WatchdogCheck
    from daemon.control.clock import SystemClock
    from daemon.control.connections import connect
    from daemon.control.journal.lock import DaemonLock
    from daemon.control.journal.recovery import DaemonJournal
    from daemon.service.simulator import on_simulator, servers_are_simulated
    from daemon.simulation.standalone import clock_of_plc
    from daemon.site.derived.paths import journal_path
    from daemon.site.derived.signals import signals_of

    _end_tidily_on_signals()
    clock, speed = await clock_of_plc(site) if is_simulated else (SystemClock(), 1.0)
    site = on_simulator(site) if is_simulated or await servers_are_simulated(site) else site
    signals = [signal for each in signals_of(site) for signal in each]
    pause, passed = partial(asyncio.sleep, min(site.live.dispatch_s, 5) / speed), 0
    with DaemonLock(path := journal_path(site)), DaemonJournal(path) as journal:
        async with connect(site, signals, write=True, simulated=site.is_simulated) as to:
            assert to.writer
            for plc in plcs:
                [first] = (await to.reader.read([f"{plc}.owner"], clock.now())).values()
                if first.quality == Quality.UNREACHABLE:
                    raise UnreachableError(first.reason)
                trial = WatchdogCheck(site, plc, (to.reader, to.writer), journal, clock, pause)
                try:
                    test = await trial.run(user_name())
                except InconclusiveError as error:
                    print(f"{plc}: not tested: {error}.")
                else:
                    print(f"{plc}: {_verdict(test)}")
                    passed += not test.failure
                finally:
                    if trial.left_set:
                        left = ", ".join(trial.left_set)
                        print(f"{plc}: STILL SET, or unread: {left}. Clear them in SCADA.")
    return passed == len(plcs)


def _verdict(test: PlcTest) -> str:
    if test.let_go_s is None:
        return (
            f"FAILED: {test.failure}. See in SCADA that local control has its pumps. The daemon "
            "will not command it until it passes."
        )
    return f"passed. It let go of everything {test.let_go_s:.0f} s after the last heartbeat."


def _end_tidily_on_signals() -> None:
    """Cancel the test on SIGTERM or SIGHUP, so that a closed terminal leaves no claim set."""
    import asyncio

    task = asyncio.current_task()
    for name in ("SIGTERM", "SIGHUP") if task else ():
        with suppress(AttributeError, NotImplementedError, RuntimeError):  # Windows, or a thread
            asyncio.get_running_loop().add_signal_handler(
                getattr(signal, name), lambda: task and task.cancel()
            )
