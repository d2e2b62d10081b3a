"""Tests the config's `mqtt` section and the files that it names. No error may reveal a password."""

import os

import pytest

from lsrd.config.reader import read_settings
from lsrd.daemon.mqtt_login import read_login
from lsrd.errors import BadInput

TLS = "url: mqtts://broker, "
WITH_FILE = "{url: mqtt://broker, user: u, password-file: secret}"


@pytest.fixture
def login(tmp_path):
    def read(section, secret=b"hunter2"):
        (tmp_path / "secret").write_bytes(secret)
        config = tmp_path / "r.yml"
        config.write_text(f"router-id: 10.255.0.1\ninterfaces: {{eth1: core}}\nmqtt: {section}\n")
        return read_login(read_settings(config).mqtt, config)

    os.mkfifo(tmp_path / "pipe")
    return read


@pytest.mark.parametrize(
    ("section", "error"),
    [
        ("{url: 'mqtt://u:hunter2@broker'}", "r.yml:3: mqtt.url: a URL takes no user or password"),
        ("{url: mqtt://u:x,hunter2@broker}", "a URL takes no user or password"),
        ("{url: 'mqtt://u:hunter2'}", "mqtt.url: expected mqtt://HOST"),
        ("{url: 'mqtt://broker?password=hunter2'}", "expected mqtt://HOST"),
        ("{url: 'http://broker'}", "expected mqtt://HOST"),
        ("{url: 'mqtt://a..b'}", "expected mqtt://HOST"),
        ("mqtt://u:hunter2@broker", "mqtt: expected a mapping"),
        ("{password: hunter2}", 'did you mean "password-file"?'),
        ("{password:hunter2}", "needs a colon and a space"),
        ("{user: u, password-file: [hunter2]}", "mqtt.password-file: expected a line"),
        ("{password-file: hunter2}", "password-file needs a user"),
        (WITH_FILE.replace("secret", "hunter2"), "mqtt.password-file: cannot read it: No such"),
        (WITH_FILE.replace("secret", "pipe"), "not a regular file"),
        ("{url: mqtt://broker, ca-file: secret}", "must begin mqtts://"),
        ("{" + TLS + "ca-file: secret}", "mqtt.ca-file: expected certificates"),
        ("{" + TLS + "cert-file: secret}", "mqtt.cert-file: expected a certificate and the key"),
        ("{" + TLS + "cert-file: secret, key-file: gone}", "mqtt.key-file: cannot read it"),
    ],
)
def test_an_error_names_the_key_and_not_the_value(login, section, error):
    with pytest.raises(BadInput) as refusal:
        login(section)
    assert error in str(refusal.value)
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(
    ("secret", "error"),
    [
        (b"\n", "on one line"),
        (b"u\nhunter2", "on one line"),
        (b"hunter2\xe9", "not UTF-8"),
        (b"hunter2" * 1000, "limit of 4,096 bytes"),
    ],
    ids=["empty", "two lines", "latin-1", "long"],
)
def test_a_password_file_with_something_else_is_refused(login, secret, error):
    with pytest.raises(BadInput, match=error) as refusal:
        login(WITH_FILE, secret)
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("mark", ["", "\N{BYTE ORDER MARK}"], ids=["bare", "marked"])
def test_a_password_is_its_line_in_any_editor(login, encoding, mark):
    read = login(WITH_FILE, f"{mark} hunter2é \r\n  \r\n".encode(encoding))
    assert read.password == " hunter2é "
    assert "hunter2" not in repr(read)


@pytest.mark.parametrize(
    ("written", "meant"),
    [("mqtt://Broker/", "mqtt://broker:1883"), ("mqtts://[::1]", "mqtts://[::1]:8883")],
)
def test_a_url_gets_the_usual_port(login, written, meant):
    assert str(login(f"{{url: '{written}'}}").url) == meant
