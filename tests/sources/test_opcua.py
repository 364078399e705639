"""Against asyncua's server, which is given the habits of others where a test needs one."""

import asyncio
import socket
import time
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from asyncua import sync, ua
from asyncua.common.structures104 import new_struct, new_struct_field
from asyncua.crypto.cert_gen import setup_self_signed_certificate
from asyncua.crypto.validator import CertificateValidator, CertificateValidatorOptions
from cryptography.x509.oid import ExtendedKeyUsageOID

from sensorgraph.core.readings import concatenate
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.sources.catalogue import open_source
from sensorgraph.sources.contract import Client
from sensorgraph.sources.feed import Feed
from sensorgraph.sources.opcua import source as opcua
from sensorgraph.sources.settings import SourceSettings
from tests.workspaces import free_port, wait_for

pytestmark = pytest.mark.slow

NOW = datetime.now(UTC).replace(second=0, microsecond=0)


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    for name, use in (
        ("server", ExtendedKeyUsageOID.SERVER_AUTH),
        ("client", ExtendedKeyUsageOID.CLIENT_AUTH),
    ):
        files = folder / f"{name}.pem", folder / f"{name}.der"
        asyncio.run(
            setup_self_signed_certificate(
                *files, f"urn:plant:{name}", socket.gethostname(), [use], {}
            )
        )
    return folder


@pytest.fixture(scope="module")
def server(keys):
    """It takes only encrypted sessions, and checks that a client is the one that its certificate
    names.
    """
    server = sync.Server()
    server.url = f"opc.tcp://127.0.0.1:{free_port()}"
    server.set_endpoint(server.url)
    server.set_application_uri("urn:plant:server")
    server.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
    server.tloop.post(server.aio_obj.load_certificate(keys / "server.der"))
    server.tloop.post(server.aio_obj.load_private_key(keys / "server.pem"))
    server.aio_obj.set_certificate_validator(CertificateValidator(CertificateValidatorOptions.URI))
    server.space = server.register_namespace("urn:pump")
    server.start()
    yield server
    server.stop()


@pytest.fixture
def connect(server, keys):
    sources = []

    def connect(nodes, **settings):
        nodes = (
            nodes
            if isinstance(nodes, dict)
            else {name: f"ns={server.space};s={name}" for name in nodes}
        )
        security = f"Basic256Sha256,SignAndEncrypt,{keys}/client.der,{keys}/client.pem"
        given = SourceSettings(
            url=server.url, nodes=nodes, security=security, step="1min", since="5h", **settings
        )
        sources.append(open_source(given, Client("", None, ReadSettings())))
        return sources[-1]

    yield connect
    for source in sources:
        source.close()


def variable(server, name, minutes_ago=()):
    """Add a variable, whose history has the value 7 at those times."""
    node = server.nodes.objects.add_variable(
        f"ns={server.space};s={name}", f"{server.space}:{name}", 7.0
    )
    history = server.aio_obj.iserver.history_manager.storage
    server.tloop.post(history.new_historized_node(node.nodeid, None))
    for minutes in minutes_ago:
        value = ua.DataValue(ua.Variant(7.0), SourceTimestamp=NOW - timedelta(minutes=minutes))
        server.tloop.post(history.save_node_value(node.nodeid, value))
        node.write_value(value)
    return node


def test_a_history_is_read_whatever_one_node_refuses_and_a_set_point_stands(
    server, connect, monkeypatch
):
    variable(server, "flow", range(100, 0, -1))
    variable(server, "set point", [30 * 1440, 3])
    denied, manager = variable(server, "denied", [50]), server.aio_obj.iserver.history_manager
    real = manager.read_history

    async def read_history(question):
        if question.TimestampsToReturn != ua.TimestampsToReturn.Source:
            return [ua.HistoryReadResult(ua.StatusCode(ua.StatusCodes.BadTimestampNotSupported))]
        if question.NodesToRead[0].NodeId == denied.nodeid:
            return [ua.HistoryReadResult(ua.StatusCode(ua.StatusCodes.BadUserAccessDenied))]
        return await real(question)

    monkeypatch.setattr(manager, "read_history", read_history)
    source = connect(["flow", "set point", "denied"])
    rows = concatenate(list(Feed(source, None).take())).select(["flow", "set point"])
    assert 97 <= len(rows) <= 101 and (rows.values == 7).all()
    assert "refused the history of 'denied'" in source.take_notices()[0].text


def test_an_absent_node_is_told_and_tried_again(server, connect, monkeypatch):
    monkeypatch.setattr(opcua, "RETRY_SECONDS", 0)
    variable(server, "there")
    source = connect(["there", "comes later"])
    source.fetch(None)
    assert "no node for 'comes later'" in source.problems["absent"]
    variable(server, "comes later").write_value(8.0)
    wait_for(
        lambda: (rows := source.fetch(None).rows) and rows.select(["comes later"]).values[-1] == 8,
        10,
        0.05,
    )
    assert not source.problems


def test_a_server_that_takes_two_seconds_to_answer_keeps_its_session(server, connect):
    variable(server, "slow")
    source = connect(["slow"])
    source.fetch(None)
    server.tloop.loop.call_soon_threadsafe(time.sleep, 2.5)
    time.sleep(2.6)
    assert source.fetch(None).rows is not None


def test_structures_are_discovered_and_read(server, connect):
    fields = [new_struct_field(name, ua.VariantType.Double) for name in ("Speed", "Current")]
    kind = server.tloop.post(new_struct(server.aio_obj, server.space, "Drive", fields))[0]
    server.load_data_type_definitions()
    folder = server.nodes.objects.add_object(server.space, "Line")
    folder.add_variable(
        server.space, "Motor", ua.Variant(ua.Drive(Speed=1400.0, Current=9.0)), datatype=kind.nodeid
    )
    valve = folder.add_variable(
        server.space, "Valve", ua.Variant(ua.ExtensionObject()), datatype=kind.nodeid
    )
    valve.add_variable(server.space, "Position", 40.0)
    nodes = connect({folder.nodeid.to_string(): folder.nodeid.to_string()}).discover()["nodes"]
    source = connect(nodes)
    rows = wait_for(
        lambda: (rows := source.fetch(None).rows) and len(rows.sensors) == 3 and rows, 10, 0.05
    )
    np.testing.assert_array_equal(
        rows.select(["Speed", "Current", "Position"]).values[-1], [1400, 9, 40]
    )
