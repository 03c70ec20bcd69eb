"""Manage the console's logins. A running daemon sees a change at once.

A viewer may look; an operator may also act. The password is asked for, or read
from the first line of standard input if that is not a terminal.

examples:
  hydrohelm user add town.toml night-shift --role operator
  hydrohelm user password town.toml night-shift
  hydrohelm user role town.toml night-shift viewer
  hydrohelm user list town.toml
  hydrohelm user remove town.toml night-shift
"""

import argparse
import sys
from getpass import getpass
from pathlib import Path

from daemon.commands.common import Exit, add_json_flag
from daemon.commands.owner import add_owner_flag, daemons_user, warn_if_only_root_reads
from daemon.reports.files import to_json
from daemon.reports.text import text_table
from twin.errors import InputError, suggestion

_ROLES = ["viewer", "operator"]
_ACTIONS = {
    "add": "add a login",
    "password": "set a new password",
    "role": "change the role",
    "remove": "remove a login",
    "list": "list the logins",
}


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the actions on logins, each with its arguments."""
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)
    each = {name: actions.add_parser(name, help=summary) for name, summary in _ACTIONS.items()}
    for name, action in each.items():
        action.add_argument("site", type=Path, metavar="SITE", help="the site file")
        if name != "list":
            action.add_argument("name", metavar="NAME")
            add_owner_flag(action)
    each["add"].add_argument("--role", choices=_ROLES, default="viewer", help="default: viewer")
    each["role"].add_argument("role", choices=_ROLES)
    add_json_flag(each["list"])


def run(args: argparse.Namespace) -> Exit:
    """List the logins, or change one and write the file."""
    from daemon.console.users import User, check_name, read_users, write_users
    from daemon.site.derived.paths import journal_path, users_path
    from daemon.site.loading import load_site

    path = users_path(site := load_site(args.site))
    users = read_users(path)
    if args.action == "list":
        roles = {name: user.role for name, user in sorted(users.items())}
        table = text_table(("Name", "Role"), roles.items(), left=2) if roles else "No logins yet."
        print(to_json({"users": roles}).rstrip() if args.json else table)
        return Exit.DONE
    name, journal = args.name, journal_path(site)
    owner = daemons_user(args.owner, path, journal, journal.parent)
    if args.action == "add":
        check_name(name)
        if name in users:
            raise InputError(f"{path}: {name} exists already; see `hydrohelm user password`")
        users[name] = User.of(args.role, _password())
    elif name not in users:
        raise InputError(f"{path}: there is no login {name!r}{suggestion(name, users)}")
    elif args.action == "password":
        users[name] = User.of(users[name].role, _password())
    elif args.action == "role":
        users[name] = users[name].model_copy(update={"role": args.role})
    else:
        del users[name]
    write_users(path, users, owner)
    warn_if_only_root_reads(path)
    print(f"{name}: {users[name].role if name in users else 'removed'} ({path})")
    return Exit.DONE


def _password() -> str:
    if not sys.stdin.isatty():
        return sys.stdin.readline().rstrip("\r\n")
    try:
        password, again = getpass("Password: "), getpass("Again: ")
    except EOFError:
        raise InputError("no password was given") from None
    if password != again:
        raise InputError("the two passwords differ")
    return password
