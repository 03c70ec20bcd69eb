"""Make our OPC UA certificate, and take a server's into trust.

Both sides must trust each other. Give hydrohelm.der to the server's administrator, and ask
them for the thumbprint of the server's own certificate.

examples:
  hydrohelm cert make --out pki
  hydrohelm cert fetch opc.tcp://scada:4840
  hydrohelm cert fetch opc.tcp://scada:4840 --thumbprint 3F0A...9C --out pki/scada.der
  hydrohelm cert show pki/hydrohelm.der
"""

from __future__ import annotations

import argparse
import os
import re
import socket
import sys
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

from adapters.opcua.address import Endpoint, checked_url
from daemon.commands.common import Exit, add_json_flag, output_file, positive_whole_number
from daemon.commands.owner import add_owner_flag, daemons_user, warn_if_only_root_reads
from daemon.reports.files import to_json, write_output
from twin.errors import InputError

if TYPE_CHECKING:
    from cryptography.x509 import Certificate

_MOST_DAYS = 36500


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the actions `make`, `fetch` and `show`, each with its flags."""
    actions = parser.add_subparsers(metavar="ACTION", required=True)
    make = actions.add_parser("make", help="write our certificate and its key")
    make.add_argument("--out", type=Path, default=Path("pki"), help="the folder (default: pki)")
    make.add_argument("--host", help="the machine that the daemon runs on (default: this one)")
    make.add_argument(
        "--days", type=positive_whole_number, default=1825, help="how long it lasts (default: 1825)"
    )
    add_owner_flag(make)
    fetch = actions.add_parser("fetch", help="show a server's certificate, and save it if right")
    fetch.add_argument("url", metavar="URL", help="opc.tcp://HOST:PORT")
    fetch.add_argument("--thumbprint", help="the SHA-1 or SHA-256 that the server itself displays")
    fetch.add_argument("--out", type=output_file, help="where to save it, if the thumbprint agrees")
    show = actions.add_parser("show", help="describe a certificate; exits 1 near its expiry")
    show.add_argument("file", type=Path, metavar="FILE")
    for each, action in ((make, _make), (fetch, _fetch), (show, _show)):
        add_json_flag(each)
        each.set_defaults(action=action)


def run(args: argparse.Namespace) -> Exit:
    """Carry out the chosen action."""
    return Exit(args.action(args))


def _make(args: argparse.Namespace) -> Exit:
    from adapters.opcua.certificates import load_certificate, make_certificate

    host = args.host or socket.gethostname()
    if not re.fullmatch(r"[\w.-]{1,253}", host, re.ASCII):
        raise InputError(f"--host: {host!r} is not a host name")
    if args.days > _MOST_DAYS:
        raise InputError(f"--days: at most {_MOST_DAYS}")
    certificate, key = args.out / "hydrohelm.der", args.out / "hydrohelm.key"
    for path in (certificate, key):
        if path.exists():
            raise InputError(f"{path}: exists, and servers may trust it; choose another --out")
    owner = daemons_user(args.owner, args.out)
    args.out.mkdir(parents=True, exist_ok=True)
    make_certificate(certificate, key, host, args.days)
    if owner is not None:
        os.chown(key, owner, -1)
    warn_if_only_root_reads(key)
    advice = (
        f"Add {certificate} to the server's trust list, and keep the key secret.\n"
        f"Then, under [opcua.NAME], with paths from the site file's folder:\n"
        f'  certificate = "{certificate.as_posix()}"\n  private_key = "{key.as_posix()}"'
    )
    _report(load_certificate(certificate), args, advice)
    return Exit.DONE


def _fetch(args: argparse.Namespace) -> Exit:
    import asyncio

    from adapters.opcua.certificates import encoded_for, fingerprint, thumbprint
    from adapters.opcua.handshake import offered_certificate

    try:
        endpoint = Endpoint(checked_url(args.url))
    except ValueError as error:
        raise InputError(str(error)) from error
    if args.out and not args.thumbprint:
        raise InputError(
            "--out needs --thumbprint: without it, an impostor's certificate could be saved"
        )
    certificate = asyncio.run(offered_certificate(endpoint))
    expected = re.sub(r"[\s:-]", "", args.thumbprint or "").upper()
    if args.thumbprint and expected not in (thumbprint(certificate), fingerprint(certificate)):
        _report(certificate, args, "")
        print("This is not the thumbprint that you gave. Nothing was saved.", file=sys.stderr)
        return Exit.NO
    advice = "If the server itself displays this thumbprint, run again with --thumbprint and --out."
    if args.out:
        write_output(args.out, encoded_for(args.out, certificate))
        advice = f'Saved. Under [opcua.NAME]:\n  server_certificate = "{args.out.as_posix()}"'
    _report(certificate, args, advice)
    return Exit.DONE


def _show(args: argparse.Namespace) -> Exit:
    from adapters.opcua.certificates import expiry_warning, load_certificate

    certificate = load_certificate(args.file)
    warning = expiry_warning(certificate, datetime.now(UTC))
    _report(certificate, args, warning and f"It {warning}.")
    return Exit.NO if warning else Exit.DONE


def _report(certificate: Certificate, args: argparse.Namespace, advice: str) -> None:
    """Print a certificate's facts as JSON, or as text with the `advice` after them."""
    from adapters.opcua.certificates import application_uri, fingerprint, thumbprint

    facts = {
        "subject": certificate.subject.rfc4514_string(),
        "issuer": certificate.issuer.rfc4514_string(),
        "uri": application_uri(certificate),
        "expires": certificate.not_valid_after_utc.isoformat(),
        "thumbprint": thumbprint(certificate),
        "sha256": fingerprint(certificate),
    }
    if args.json:
        print(to_json({"version": 1, **facts}), end="")
        return
    for name, fact in facts.items():
        print(f"{name:<11}{fact if fact.isprintable() else repr(fact)}")
    if advice:
        print(f"\n{advice}")
