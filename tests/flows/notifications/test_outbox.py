import socket
import threading
from collections import Counter
from contextlib import suppress
from datetime import UTC, datetime

import httpx
import pytest
from aiosmtpd.controller import Controller

from sensorgraph.workspace.health import RETRAINING, LastRun
from sensorgraph.workspace.paths import AssetPaths
from sensorgraph_flows.notifications import outbox
from sensorgraph_flows.notifications.channels import Webhook, channels
from sensorgraph_flows.notifications.sender import OutboxSender
from sensorgraph_flows.runs.records import RunResult, end_record
from sensorgraph_flows.status import message_problems
from tests.servers import Alertmanager, webhook
from tests.workspaces import free_port, wait_for


@pytest.fixture
def send(tmp_path):
    """Posts messages to a webhook that answers each with the status that it holds.

    Returns those that arrived.
    """
    paths = AssetPaths(tmp_path, "plant")
    with webhook(received := [], lambda message: message["status"]) as url:

        def send(*statuses):
            received.clear()
            for number, status in enumerate(statuses):
                outbox.post(paths, f"{status}.{number}", {"status": status}, [Webhook(url)])
            send.problems = outbox.deliver_all(paths, [Webhook(url)])
            return [message["status"] for message in received]

        send.paths = paths
        yield send


def test_a_refused_message_is_kept_aside_and_holds_up_no_other(send):
    assert send(400, 413, 204) == [400, 413, 204]
    assert "refused a message with 400" in send.problems[0]
    assert send(200) == [200] and send.problems == []
    assert "refused: 2" in message_problems(send.paths)[0]


def test_a_wrong_address_or_a_busy_webhook_loses_nothing(send):
    assert send(204, 401, 429, 500) == [204, 401, 429]
    assert (
        "Check SENSORGRAPH_WEBHOOK" in send.problems[0]
        and len(outbox.waiting(send.paths, Webhook(""))) == 3
    )


def test_a_damaged_message_holds_up_no_other(send):
    (folder := send.paths.private("outbox")).mkdir(parents=True)
    (folder / "0.json").write_text("{")
    assert send(204) == [204] and (folder / "rejected/0.json").read_text() == "{"


def failure(text="It broke."):
    return {
        "asset": "plant",
        "title": "plant: a run failed",
        "text": text,
        "failure": {"run": "retraining"},
    }


def test_a_refused_mail_address_neither_repeats_nor_blocks_the_others_mail(tmp_path, monkeypatch):
    class Mailbox:
        async def handle_RCPT(self, _server, _session, envelope, address, _options):
            envelope.rcpt_tos += [address] * (address not in refused)
            return "550 No such user" if address in refused else "250 OK"

        async def handle_DATA(self, _server, _session, envelope):
            received.extend(envelope.rcpt_tos)
            return "250 OK"

    received = []
    refused = {"gone@example.com"}
    server = Controller(Mailbox(), "127.0.0.1", free_port())
    to = "first@example.com,gone@example.com,last@example.com"
    url = f"mailto://127.0.0.1:{server.port}?smtp=127.0.0.1&from=plant@example.com&to={to}"
    monkeypatch.setenv("SENSORGRAPH_APPRISE", url)
    server.start()
    try:
        sender = OutboxSender(tmp_path, ["one", "two"])
        for asset in ("one", "two"):
            outbox.post(AssetPaths(tmp_path, asset), "message", failure(), channels())
        for _ in range(2):
            sender.deliver()
        assert Counter(received) == {"first@example.com": 2, "last@example.com": 2}
        assert "gone@example.com" in sender.problems[0]
        refused.clear()
        sender.deliver()
        assert set(Counter(received).values()) == {2} and len(received) == 6 and not sender.problems
    finally:
        server.stop()


def test_a_webhook_that_trickles_is_given_up_and_holds_up_no_other_channel(tmp_path, monkeypatch):
    def trickle():
        with suppress(OSError), listener.accept()[0] as connection:
            connection.sendall(b"HTTP/1.1 200 OK\r\nX: ")
            while not stopped.wait(0.1):
                connection.sendall(b"x")

    monkeypatch.setattr("sensorgraph_flows.notifications.channels.SEND_SECONDS", 3)
    stopped, paths = threading.Event(), AssetPaths(tmp_path, "plant")
    with socket.create_server(("127.0.0.1", 0)) as listener, webhook(chat := []) as url:
        threading.Thread(target=trickle, daemon=True).start()
        monkeypatch.setenv("SENSORGRAPH_WEBHOOK", f"http://127.0.0.1:{listener.getsockname()[1]}")
        monkeypatch.setenv("SENSORGRAPH_APPRISE", url.replace("http", "json"))
        outbox.post(paths, "message", failure(), channels())
        (sender := OutboxSender(tmp_path, ["plant"])).start(stopped)
        try:
            assert wait_for(lambda: chat, 10, 0.02) and not sender.problems
            assert "TimeoutError" in wait_for(lambda: sender.problems, 10, 0.02)[0]
        finally:
            stopped.set()
    assert len(outbox.waiting(paths, Webhook(""))) == 1


@pytest.mark.slow
def test_alertmanager_is_told_of_a_failure_until_it_is_over_however_brief(tmp_path, monkeypatch):
    def run(asset, failure):
        end_record(tmp_path, RETRAINING, LastRun(), RunResult({asset: failure}))

    with webhook(received := []) as url, Alertmanager(url, wait="1s") as server:
        monkeypatch.setenv("SENSORGRAPH_ALERTMANAGER", server.url)
        run("brief", "It broke.")
        run("brief", None)  # before Alertmanager has passed the first on
        wait_for(lambda: [message["status"] for message in received] == ["firing", "resolved"], 20)

        run("lasting", "It broke.")
        server.stop()
        server.start()
        run("lasting", "It broke.")
        (alert,) = httpx.get(f"{server.url}/api/v2/alerts").json()
    start, end = (
        datetime.fromisoformat(alert[name]) - datetime.now(UTC) for name in ("startsAt", "endsAt")
    )
    assert (
        alert["labels"]["asset"] == "lasting" and -60 < start.total_seconds() <= 0 and end.days > 31
    )
