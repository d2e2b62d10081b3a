"""Tests that the YAML which `lsrd show config` prints reads back as the same data."""

from hypothesis import example, given
from hypothesis import strategies as st
from ruamel.yaml import YAML

from lsrd.cli.block_yaml import yaml_lines

texts = st.text(max_size=8) | st.text("0123456789.-_/:xobeE# ", max_size=8)
scalars = st.none() | st.booleans() | st.integers() | st.floats(-1e20, 1e20) | texts
data = st.recursive(
    scalars, lambda each: st.lists(each) | st.dictionaries(texts, each), max_leaves=8
)


@given(data)
@example(["Null", "true", "no", "~", "", "0100", "0xa", "0b1", "1e3", "1.5", "2001-01-01", "1_0"])
@example({"<<": [[{}, []], {"a": 1e-07}], "=": "\U0001f600\U000e0001\x85", "::1": "ff3e::/32"})
def test_any_data_reads_back(value):
    assert YAML(typ="safe", pure=True).load("\n".join(yaml_lines(value))) == value


def test_everyday_values_have_no_quotes():
    config = {"joins": [{"group": "232.1.1.1", "rate": "1.5Mbit/s"}], "labels": "16-99", "rp": []}
    assert list(yaml_lines(config)) == [
        "joins:",
        "  - group: 232.1.1.1",
        "    rate: 1.5Mbit/s",
        "labels: 16-99",
        "rp: []",
    ]
