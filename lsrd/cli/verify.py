"""`lsrd verify` tests the protocols in simulation. For each seed it builds a
random network, applies random faults, and checks the protocols' invariants.
For a seed that fails, it prints the command that replays that seed.

examples:
  lsrd verify --mode ssm --seeds 50
  lsrd verify --seed 17 -w seed17.pcapng
"""

import gc
import json
import os
import shlex
import signal
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from functools import partial
from multiprocessing import Pool
from pathlib import Path
from typing import Any

from lsrd.cli.arguments import number_between
from lsrd.cli.output import output_file
from lsrd.config.document import Document, parse_document
from lsrd.config.reader import merge_configs, settings_from
from lsrd.core.gc_tuning import collecting_afterward
from lsrd.errors import BadInput, Failure
from lsrd.scenario.modes import mode_named
from lsrd.trees.mode import installed_modes
from lsrd.verify.check import TrialRun
from lsrd.verify.trial import trial_of

_SEED = number_between(0, 2**64)


def configure(parser: ArgumentParser) -> None:
    seeds = parser.add_mutually_exclusive_group()
    seeds.add_argument(
        "--seeds",
        type=number_between(1, 10**9),
        default=200,
        metavar="N",
        help="how many (default: 200)",
    )
    seeds.add_argument("--seed", type=_SEED, metavar="N", help="replay one seed, with its log")
    parser.add_argument(
        "--first", type=_SEED, default=1, metavar="N", help="first seed (default: 1)"
    )
    parser.add_argument(
        "--mode",
        metavar="MODE",
        help="only this mode, or a variant such as ssm-hitless (default: each mode in turn)",
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="a config key for every router, as in dense.off-tree-prune=false; may be repeated",
    )
    parser.add_argument("--ipv6", action="store_true", help="one of the two groups is IPv6")
    parser.add_argument("--keep-going", action="store_true", help="go on after a failure")
    parser.add_argument(
        "-j",
        "--jobs",
        type=number_between(1, 1024),
        default=os.cpu_count(),
        help="processes (default: all CPUs)",
    )
    parser.add_argument(
        "-w", "--capture", type=Path, metavar="FILE", help="with --seed: the frames, as pcapng"
    )


def run(args: Namespace) -> int:
    if args.mode:
        mode_named(args.mode)  # refuses an unknown one
    # Broadcast keeps far less state than the other modes, so it gets fewer of the seeds.
    others = [name for name in installed_modes() if name not in _broadcast_modes()]
    modes = [args.mode] if args.mode else [*_broadcast_modes(), *others * 3]
    overrides = _overrides(args.set)
    if args.seed is not None:
        return _replay(args, modes, overrides)
    if args.capture:
        raise BadInput("--capture records one run, so it needs --seed")
    failed = 0
    for seed, violation in _verdicts(args, modes, overrides):
        if violation:
            failed += 1
            print(f"seed {seed}: {violation}\n  replay: {_command(args, seed)}", flush=True)
            if not args.keep_going:
                break
    if failed:
        raise Failure(f"{failed} of {seed - args.first + 1} seeds failed")
    print(f"all {args.seeds} seeds pass")
    return 0


def _broadcast_modes() -> list[str]:
    return [name for name, mode in installed_modes().items() if mode.carries_broadcasts]


def _verdicts(
    args: Namespace, modes: list[str], overrides: dict[str, Any]
) -> Iterator[tuple[int, str | None]]:
    seeds = range(args.first, args.first + args.seeds)
    with Pool(args.jobs, signal.signal, (signal.SIGINT, signal.SIG_IGN)) as pool:
        for seed, verdict in zip(
            seeds, pool.imap(partial(_verdict, modes, args.ipv6, overrides), seeds), strict=True
        ):
            if sys.stderr.isatty():
                print(f"seed {seed}", end="\r", file=sys.stderr, flush=True)
            yield seed, verdict


def _verdict(modes: list[str], ipv6: bool, overrides: dict[str, Any], seed: int) -> str | None:
    try:
        with collecting_afterward():
            return next(TrialRun(trial_of(seed, modes, ipv6), seed, overrides).violations(), None)
    except Failure:
        raise
    except Exception as error:  # a router's own fault, whose traceback the replay shows
        return f"crash: {error!r}"
    finally:
        gc.freeze()  # only modules and caches are left, which later collections need not scan


def _replay(args: Namespace, modes: list[str], overrides: dict[str, Any]) -> int:
    trial = trial_of(args.seed, modes, args.ipv6)
    print(f"network: {trial.sketch}")
    for key, value in trial.scenario.items():
        for item in value if isinstance(value, list) else [value]:
            print(f"{key}: {json.dumps(item)}")
    with output_file(args.capture) as capture:
        check = TrialRun(trial, args.seed, overrides, capture)
        start, violation = check.network.now, next(check.violations(), None)
    for time, router, event in check.network.log:
        print(f"{time - start:8.3f} {router}: {event.text}")
    if violation:
        raise Failure(f"seed {args.seed}: {violation}")
    print(f"seed {args.seed} passes")
    return 0


def _overrides(assignments: list[str]) -> dict[str, Any]:
    overrides: dict[str, Any] = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or "" in key.split("."):
            raise BadInput(f"--set {assignment}: write it as KEY=VALUE")
        value = parse_document(text, f"--set {key}").data
        for step in reversed(key.split(".")):
            value = {step: value}
        # A trial depends on its own keys in these sections, so they cannot be removed.
        if key in ("blac", *_broadcast_modes()) and value[key] is None:
            raise BadInput(f"--set {assignment}: {key} needs a value, or a key under it with one")
        overrides = merge_configs(overrides, value)
    settings_from(Document("--set", {"router-id": "10.255.0.1", "interfaces": {}} | overrides, {}))
    return overrides


def _command(args: Namespace, seed: int) -> str:
    words = ["lsrd", "verify", "--seed", str(seed), *(["--mode", args.mode] if args.mode else [])]
    words += ["--ipv6"] * args.ipv6
    return shlex.join(words + [word for each in args.set for word in ("--set", each)])
