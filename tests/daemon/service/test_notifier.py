"""Alarms by mail and chat, against real SMTP and HTTP servers on loopback."""

import asyncio
import io
import socket
from contextlib import contextmanager
from datetime import UTC, datetime

import pytest

from adapters import mail_and_chat
from daemon.cli import main
from daemon.commissioning.onboarding.tag_checks import wiring_findings
from daemon.control.clock import SteppedClock
from daemon.control.journal.store import Journal
from daemon.control.records.cycle import Alarm
from daemon.control.reporting.alarm_desk import AlarmDesk
from daemon.control.reporting.logs import libraries_logging_to, make_logger
from daemon.service.monitoring import open_monitoring
from daemon.service.notifier import Notifier, addresses_of
from daemon.site.loading import load_site
from tests.daemon.service.test_service import hydrohelm
from tests.daemon.test_secrets import authority
from tests.servers.mail import MailServer
from tests.servers.process import wait_until
from tests.servers.web import Reply, receiver
from tests.towns.build import site_file
from tests.towns.village import VILLAGE
from twin.errors import InputError

__all__ = ["authority"]
pytestmark = pytest.mark.anyio

LOW = Alarm("tank:Hill", "Górna <b>is</b> low & falling")
BURST = Alarm("burst:Quay", "Likely burst", "critical")
NOON = datetime(2026, 6, 9, 12, tzinfo=UTC)


@pytest.fixture
def site_with(tmp_path, monkeypatch):
    def site_with(more="", **urls):
        for name, url in urls.items():
            monkeypatch.setenv(f"TO_{name}", url)
        tables = "".join(f'service.notify.{name}.url.env = "TO_{name}"\n' for name in urls)
        return load_site(site_file(tmp_path, VILLAGE, tables + more))

    return site_with


class Daemon:
    """The part of a daemon that sends, on a stepped clock."""

    def __init__(self, site):
        self.site, self.log = site, io.StringIO()
        self.clock, self.journal = SteppedClock(NOON), Journal(None)
        self.restart()

    def restart(self):
        log = make_logger(self.site, self.log)
        self.notifier = Notifier(self.site, self.clock, self.journal, log)

    async def dispatch(self, *holding, minutes=15):
        self.clock.advance(60 * minutes)
        failures = (Alarm(*each) for each in self.notifier.warnings().items())
        self.notifier.update([*holding, *failures])
        await self.notifier.idle()


@contextmanager
def chat():
    with receiver() as (url, posts):
        yield url.removeprefix("http://"), posts


async def test_nothing_is_lost_while_mail_is_down_and_the_chat_hears_of_that(site_with):
    with MailServer() as mail, chat() as (host, posts):
        daemon = Daemon(site_with(duty=mail.url(), room=f"json://{host}/hook"))
        mail.refusals["duty@town.invalid"] = "451 the disk is full"
        await daemon.dispatch(LOW, BURST)
        assert "the disk is full" in daemon.notifier.warnings()["notify:duty"]
        await daemon.dispatch(LOW, minutes=0)
        assert daemon.log.getvalue().count("message failed") == 1, "it did not pause"
        daemon.restart()
        mail.refusals.clear()
        await daemon.dispatch(LOW)
        assert not daemon.notifier.warnings()
        daemon.restart()
        await daemon.dispatch(LOW)
    [late] = mail.mails
    assert late["subject"].endswith("alarms: 1 warning, 1 cleared")
    assert f"Warning: {LOW.message}" in (text := late.get_body(["plain"]).get_content())
    assert "Cleared: Likely burst" in text
    assert [post["type"] for post in posts] == ["failure", "warning", "success"]
    assert "Alarms do not reach duty" in posts[1]["message"]


async def test_a_server_that_hangs_holds_up_neither_dispatch_nor_the_end(site_with, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as deaf:
        port = deaf.getsockname()[1]
        daemon = Daemon(
            site_with(duty=f"mailto://127.0.0.1:{port}?from=a@b.invalid&to=c@b.invalid&cto=9999")
        )
        daemon.notifier.update([BURST])
        connection, _ = await asyncio.to_thread(deaf.accept)
        with connection:
            daemon.notifier.update([BURST, LOW])
            await daemon.notifier.close(is_last=False)
            assert connection.recv(1) == b""
        daemon.restart()
        monkeypatch.setattr(mail_and_chat, "PATIENCE_S", 0.01)
        await daemon.dispatch()
    assert "gave no answer" in daemon.notifier.warnings()["notify:duty"]
    assert daemon.journal.load("mailboxes", dict)["duty"]["waiting"] == 2


async def test_one_refused_address_brings_the_others_no_flood(site_with):
    with MailServer() as mail:
        daemon = Daemon(site_with(duty=mail.url(to="ann@town.invalid,left@town.invalid")))
        mail.refusals["left@town.invalid"] = "550 no such user"
        for _ in range(3):
            await daemon.dispatch(BURST)
    assert [each["to"] for each in mail.mails] == ["ann@town.invalid"]
    assert "no such user" in daemon.notifier.warnings()["notify:duty"]


async def test_the_one_on_call_gets_only_critical_alarms_that_are_not_shelved(site_with):
    with chat() as (host, posts):
        only = 'service.notify.phone.severity = "critical"\n'
        daemon = Daemon(site_with(only, phone=f"ntfy://{host}/topic?mode=private"))
        daemon.journal.raise_alarm(BURST, NOON)
        desk = AlarmDesk(daemon.site, daemon.journal, NOON)
        desk.shelve("olga", 1, 1, "flushing a main")
        await daemon.dispatch(LOW, BURST)
        assert not posts
        await daemon.dispatch(LOW, BURST, minutes=45)
        desk.ask_for_test("olga", is_simulated=False)
        for _ in range(2):
            await daemon.dispatch(LOW, Alarm(BURST.key, "It has eased"))
    titles = [post["title"].partition(": ")[2] for post in posts]
    assert titles == ["CRITICAL: Likely burst", "test message"]


async def test_a_simulated_run_sends_nothing_unless_asked(site_with, web, monkeypatch):
    monkeypatch.setenv("HOOK", web.url)
    hook, url = 'service.webhook.env = "HOOK"\n', web.url.replace("http", "json")
    for asked, posts in ("false", 0), ("true", 2):
        site = site_with(f"{hook}service.send_simulated = {asked}\n", room=url).as_simulated()
        async with open_monitoring(site, make_logger(site)) as monitoring:
            monitoring.alarm(BURST, True, NOON)
            await Daemon(site).dispatch(BURST)
            await asyncio.to_thread(wait_until, lambda n=posts: len(web.asked) >= n)
        assert len(web.asked) == posts


def test_a_test_message_needs_tls_that_is_vouched_for_and_shows_no_secret(
    site_with, authority, web, monkeypatch, capfd
):
    def notify(url):
        code = main(["notify", str(site_with(duty=url).path)])
        return code, "".join(capfd.readouterr())

    file, tls = authority
    with MailServer("s3same@x", tls) as mail:
        code, said = notify(mail.url("hydro:s3same%40x@", "mailtos"))
        assert (code, "CERTIFICATE_VERIFY_FAILED" in said, mail.mails) == (3, True, [])
        monkeypatch.setenv("SSL_CERT_FILE", file)
        code, said = notify(mail.url("hydro:xq7@", "mailtos"))
        assert (code, "[secret] is not the password" in said, "xq7" in said) == (3, True, False)
        assert notify(mail.url("hydro:s3same%40x@", "mailtos"))[0] == 0
    assert mail.mails[0]["subject"].endswith("test message")
    web.answer = Reply("see /T0K3N", 302, location="/elsewhere")
    code, said = notify(f"{web.url.replace('http', 'json')}/T0K3N")
    assert (code, "302" in said, "T0K3N" in said, len(web.asked)) == (3, True, False, 1)


@pytest.mark.parametrize(
    ("url", "is_refused"),
    [
        ("mailto://hydro:sesame@mail.invalid", True),
        ("mailtos://hydro:sesame@mail.invalid?mode=insecure", True),
        ("mailtos://hydro:sesame@mail.invalid?verify=no", True),
        ("mailto://hydro:sesame@localhost?smtp=mail.invalid&from=a@b.invalid", True),
        ("json://chat.invalid/sesame", True),
        ("mailtos://hydro:sesame@mail.invalid", False),
        ("mailto://mail.invalid?from=a@b.invalid", False),
        ("jsons://chat.invalid/sesame", False),
        ("json://[::1]/sesame", False),
    ],
)
def test_no_secret_may_leave_the_machine_unencrypted_unless_accepted(site_with, url, is_refused):
    """Addresses are only read here. None is called."""
    url += f"{'&' if '?' in url else '?'}to=duty@b.invalid"
    found = [each.message for each in wiring_findings(site_with(duty=url))]
    assert any("notify.duty.url would cross the network" in each for each in found) == is_refused
    assert "sesame" not in str(found)
    assert addresses_of(site_with("service.notify.duty.url.allow_cleartext = true\n", duty=url))


@pytest.mark.parametrize(
    "url",
    ["sesame@mail.invalid", "json://[sesame", "mailtos://a:sesame@b.invalid?to=a@b.invalid,bob"],
)
def test_a_malformed_address_is_refused_without_being_quoted(site_with, url, capfd):
    site = site_with(duty=url)
    with libraries_logging_to(make_logger(site)), pytest.raises(InputError) as error:
        addresses_of(site)
    assert str(error.value).startswith("service.notify.duty.url is not an address")
    assert "sesame" not in str(error.value)
    assert capfd.readouterr() == ("", "")


def test_mail_with_a_mistyped_to_is_refused_rather_than_sent_to_its_sender(site_with):
    with pytest.raises(InputError, match=r"duty\.url names no addressee"):
        addresses_of(site_with(duty="mailto://127.0.0.1?from=a@b.invalid&too=c@b.invalid"))


async def test_a_users_words_call_nobody_in_a_chat(site_with):
    with chat() as (host, posts):
        daemon = Daemon(site_with(room=f"mmost://{host}/token"))
        await daemon.dispatch(Alarm("asset:P", "Out, says olga@b.invalid: ask @channel"))
    assert "olga@b.invalid" in posts[0]["text"]
    assert "@channel" not in posts[0]["text"]


def test_the_running_daemon_mails_that_it_cannot_reach_the_plant(site_with, tmp_path):
    with MailServer("sesame") as mail, socket.socket() as shut:
        shut.bind(("127.0.0.1", 0))
        plc = f"opc.tcp://127.0.0.1:{shut.getsockname()[1]}"
        more = f'opcua.plc = {{ url = "{plc}", node_template = "nsu=urn:t;s={{signal}}" }}\n'
        site = site_with(f"{more}console.enabled = false\n", duty=mail.url("hydro:sesame@"))
        with hydrohelm(log := tmp_path / "run.log", "run", site.path, "--advisory") as daemon:
            wait_until(lambda: "message sent" in log.read_text() or daemon.poll())
    assert mail.mails, log.read_text()
    assert "signals are unreachable" in mail.mails[0].get_body().get_content()
    assert "sesame" not in log.read_text()
