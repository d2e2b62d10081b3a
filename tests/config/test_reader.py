"""Tests the reading and merging of config files, and the error messages for wrong ones."""

import re

import pytest

from lsrd.cli import main
from lsrd.config.document import parse_document, read_document
from lsrd.config.reader import merge_configs, read_settings, settings_from
from lsrd.core.section import Section
from lsrd.errors import BadInput
from tests.command import PROJECT, lsrd

START = "router-id: 10.255.0.1\ninterfaces:\n  eth1: core\n"


def read(text):
    return settings_from(parse_document(text, "r3.yml"))


@pytest.mark.parametrize(
    ("more", "error"),
    [
        ("  eth2: cor", 'r3.yml:4: interfaces.eth2: unknown role "cor"; did you mean "core"?'),
        ("  eth1: edge", 'r3.yml:4: "eth1" is already set on line 3'),
        (
            "data-plane: raw",
            'r3.yml:4: data-plane: unknown key "data-plane"; did you mean "dataplane"?',
        ),
        ("dataplane: xdp", 'r3.yml:4: dataplane: unknown dataplane "xdp"; use "auto" or "ebpf" or'),
        ("blac:\n  lease: 30", 'r3.yml:5: blac.lease: "30" is not a duration; give a number and'),
        ("blac: {priority: 300}", "r3.yml:4: blac.priority: must be at most 254, not 300"),
        (
            "blac: {layer2: yes}",
            'r3.yml:4: blac.layer2: expected true or false, not the text "yes"',
        ),
        ("groups: {10.0.0.0/8: dense}", "10.0.0.0/8 is not within the multicast range"),
        ("groups: {239.1.1.1/16: dense}", "did you mean 239.1.0.0/16?"),
        ("groups: {'2001:db8::/32': dense}", "is not within the multicast range ff00::/8"),
        ("groups: {'ff02::/16': dense}", "a group of scope 0, 1 or 2 is never forwarded"),
        ("groups: {'ff0e::1/16': dense}", "did you mean ff0e::/16?"),
        ("groups:\n  ff3x::/32: sm", 'r3.yml:5: groups.ff3x::/32: unknown mode "sm"'),
        ("groups: {'ff0e::/16': ssm, 'FF0E:0::/16': dense}", "ff0e::/16 and FF0E:0::/16 are the"),
        ("mldp: {roots: {'fd00::/8': source, 'FD00::/8': source}}", "are the same; keep one"),
        ("mldp: {roots: {10.1.0.0/16: }}", "it needs an address"),
        ("mldp: {roots: {10.1.0.0/16: 'fe80::1'}}", "fe80::1 cannot be routed to"),
        ('dataplane: "\\ud800"', "r3.yml:4: a \\u escape here is only half of a character"),
        ('"\\udc00": 1', "r3.yml:4: a \\u escape here is only half of a character"),
        ('dataplane: "\\ud83d\\ude00"', 'unknown dataplane "\U0001f600"'),
        ("mld: {version: 3}", "r3.yml:4: mld.version: must be at most 2, not 3"),
        ("  eth2: {role: edge, boundary: town}", '"town" is not a scope; use realm, admin, site'),
        ("  eth2: {role: core, boundary: site}", "r3.yml:4: interfaces.eth2: only an edge can be"),
        ("ssm: {joins: [{source: 10.1.1.2, group: 'ff3e::1'}]}", "which is an IPv6 group"),
        ("ssm: {joins: [{source: 'fe80::1', group: 'ff3e::1'}]}", "fe80::1 cannot be a source"),
        ("groups: {239.0.0.0/8: dens}", 'unknown mode "dens"; did you mean "dense"?'),
        (
            "mldp:\n  roots:\n    10.1.1.0/24: r1",
            'r3.yml:6: mldp.roots.10.1.1.0/24: "r1" is not an',
        ),
        ("mldp: {roots: {232.0.0.0/8: 10.255.0.1}}", "232.0.0.0/8 is a range of groups"),
        ("mldp: {lsps: [{root: 10.255.0.1}]}", "mldp.lsps[0]: a static LSP needs an lsp-id or"),
        ("mldp: {lsps: [{root: 10.255.0.1, opaque: 1234}]}", "bytes in hex, in quotes"),
        ("groups: {239.0.0.0/8: {mode: mldp, lsp-id: 1}}", "needs the address of its root"),
        ("groups: {239.0.0.0/8: {mode: mldp, type: mp2mp}}", "an MP2MP LSP is static"),
        ("broadcast: {ports: [0]}", "r3.yml:4: broadcast.ports[0]: must be at least 1, not 0"),
        ("neighbors: {hold-time: 1s}", "r3.yml:4: neighbors: hold-time (1s) must be longer than"),
        ("blac:\u00a0\n  beta: 3", "line 4 has a no-break space"),
        ("\tblac: {}", "r3.yml:4: not valid YAML: a tab"),
    ],
)
def test_an_error_says_where_and_why(more, error):
    with pytest.raises(BadInput, match=re.escape(error)):
        read(START + more)


@pytest.mark.parametrize("command", [["check"], ["run", "--config"]])
def test_a_bad_config_exits_2(tmp_path, command):
    (tmp_path / "r3.yml").write_text("interfaces: {eth1: core}\nrouter-id: 10.255.0\n")

    done = lsrd(*command, "r3.yml", status=2, cwd=tmp_path)

    assert done.stderr.startswith('r3.yml:2: router-id: "10.255.0" is not an IPv4 address')


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_a_file_from_windows_reads_the_same(tmp_path, encoding):
    (tmp_path / "r.yml").write_text("\ufeff" + START, encoding=encoding, newline="\r\n")
    assert read_settings(tmp_path / "r.yml") == read(START)


def test_a_file_in_another_encoding_is_refused_with_the_line(tmp_path):
    (tmp_path / "r.yml").write_text(START + "# café", encoding="latin-1")
    with pytest.raises(BadInput, match=r"r.yml:4: this is not UTF-8 text"):
        read_settings(tmp_path / "r.yml")


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40))
MERGE_BOMB = "a0: &a0 {x: 1}\n" + "".join(
    f"a{n + 1}: &a{n + 1} {{<<: [*a{n}, *a{n}]}}\n" for n in range(40)
)


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        (BOMB, "limit of 200,000 values"),
        (MERGE_BOMB, "limit of 200,000 values"),
        ("&a [*a]", "limit of 200,000 values"),
        ("[" * 100_000, "limit of 32 levels"),
        ("#" * 3_000_000, "limit of 2 MiB"),
    ],
    ids=["aliases", "merges", "itself", "nesting", "size"],
)
def test_a_hostile_file_is_refused_by_a_named_limit(tmp_path, text, limit):
    (tmp_path / "r.yml").write_text(text)
    with pytest.raises(BadInput, match=limit):
        read_settings(tmp_path / "r.yml")


def keys(section):
    for name, field in type(section).model_fields.items():
        value = getattr(section, name)
        inner = (
            [f"{field.alias}.{key}" for key in keys(value)] if isinstance(value, Section) else []
        )
        yield from inner or [field.alias]


def test_the_example_of_defaults_and_the_manual_have_every_key():
    path = PROJECT / "configs/defaults.yml"
    settings, written = read_settings(path), read_document(path).lines
    manual = (PROJECT / "docs/config.md").read_text()

    defaults = read(START + "  eth2: edge")
    assert settings.model_dump() == defaults.model_dump()
    for key in keys(settings):
        assert tuple(key.split(".")) in written
        assert f"`{key.rpartition('.')[2]}`" in manual


@pytest.mark.parametrize(
    ("over", "result"),
    [
        (None, {}),
        ({"mode": "cbt", "core": "c"}, {"g": {"mode": "cbt", "core": "c"}}),
        ({"backup-rp": "b"}, {"g": {"mode": "shared", "rp": "a", "backup-rp": "b"}}),
    ],
)
def test_a_group_range_is_added_to_only_within_its_mode(over, result):
    assert merge_configs({"g": {"mode": "shared", "rp": "a"}}, {"g": over}) == result


TEN_MISTAKES = """rooter-id: 10.255.0.1
interfaces:
  eth1: cor
  eth2: {role: edge, capacty: 1Mbit/s}
dataplan: raw
blac:
  priority: 300
  settle_time: 1s
  lease: 30
neighbors: {hold-time: 1s}
groups: {239.0.0.0/8: {mode: shared, rp: x}}
limits: {entries: 0}
"""


def test_every_mistake_is_listed_once_in_the_order_of_the_file():
    with pytest.raises(BadInput) as refusal:
        read(TEN_MISTAKES)

    lines = [int(line.split(":")[1]) for line in str(refusal.value).splitlines()]
    assert lines == [1, 3, 4, 5, 7, 8, 9, 10, 11, 12]


def test_a_mistake_does_not_hide_a_conflict_between_other_keys():
    text = "neighbors: {hold-time: 1s, x: 1}\nldp: {enabled: false}\ngroups: {239.0.0.0/8: mldp}"
    with pytest.raises(BadInput, match=r'(?s)ldp.enabled is false.*unknown key "x".*hold-time \('):
        read(START + text)


def test_mistakes_past_the_limit_are_counted():
    with pytest.raises(BadInput, match=r"\nand at least 50 more mistakes$"):
        read(START + "".join(f"key{n}: 1\n" for n in range(150)))


@pytest.mark.parametrize(
    ("flags", "text", "status", "said"),
    [
        ([], "blac: {priority: 200}", 0, "a valid overlay"),
        ([], "blac: {priority: 300}", 2, "blac.priority: must be at most 254"),
        ([], "interfaces: {eth1: core}", 2, "`lsrd check --overlay`"),
        (["--overlay"], "interfaces: {eth1: {capacity: 1Mbit/s}}", 0, "a valid overlay"),
        (
            ["--overlay"],
            "reservations: [{group: 239.1.1.1, interface: e, rate: 1Mbit/s}]",
            0,
            "val",
        ),
        (["--overlay"], "interfaces: {eth1: {capacity: 1}}", 2, "is not a bandwidth"),
    ],
)
def test_an_overlay_can_be_checked(tmp_path, capsys, flags, text, status, said):
    (tmp_path / "o.yml").write_text(text)

    assert main(["check", *flags, str(tmp_path / "o.yml")]) == status
    assert said in "".join(capsys.readouterr())
