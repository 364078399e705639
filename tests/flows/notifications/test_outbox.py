import pytest

from sensorgraph.workspace.paths import AssetPaths
from sensorgraph_flows.notifications import outbox
from sensorgraph_flows.notifications.channels import Webhook
from sensorgraph_flows.status import message_problems
from tests.servers import webhook


@pytest.fixture
def send(tmp_path):
    """Posts messages to a webhook that answers each with the status that it holds. Returns those that arrived."""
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
    assert "Check SENSORGRAPH_WEBHOOK" in send.problems[0] and len(outbox.waiting(send.paths, Webhook(""))) == 3


def test_a_damaged_message_holds_up_no_other(send):
    (folder := send.paths.private("outbox")).mkdir(parents=True)
    (folder / "0.json").write_text("{")
    assert send(204) == [204] and (folder / "rejected/0.json").read_text() == "{"
