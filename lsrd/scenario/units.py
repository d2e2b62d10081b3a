"""Adds units to the bare numbers in a scenario that is given as a Python dict.

A file must write `2s` or `5%`, but a Python caller may give plain numbers, as `Network` takes them.
"""

from typing import Any

_TIMES = "at", "duration", "delay", "convergence"


def with_units(scenario: dict[str, Any]) -> dict[str, Any]:
    """Return the scenario with each bare number written as it would be in a file.

    Times are in seconds, bandwidths and reserved rates in bit/s, and a loss is from 0 to 1.
    """
    result: dict[str, Any] = _converted(scenario)
    if "network" in result:
        result["network"] = _converted(result["network"])
    if isinstance(result.get("events"), list):
        result["events"] = list(map(_converted, result["events"]))
    return result


def _converted(block: Any) -> Any:
    if not isinstance(block, dict):
        return block
    result = dict(block)
    for key, value in block.items():
        if type(value) not in (int, float):
            continue
        if key in _TIMES:
            result[key] = f"{value}s"
        elif key == "bandwidth" or (key == "rate" and "reserve" in block):
            result[key] = f"{value}bit/s"
        elif key == "loss":
            result[key] = f"{100 * value}%"
    return result
