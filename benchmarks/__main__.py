import argparse
import os
from collections.abc import Callable
from pathlib import Path

from benchmarks import homes, long_networks, network, networks, reading, real_loss, solvers, startup, transport, updates

QUICK = ("attacked", "honest", "growth", "startup", "homes")


def main() -> None:
    parser = argparse.ArgumentParser(prog="make bench ARGS=...")
    parser.add_argument("--public", type=Path, default=os.environ.get("PUBLIC"), help="folder of other people's data")
    parser.add_argument("--limit", type=float, default=60, help="seconds after which a conic peer is stopped")
    parser.add_argument("--baseline", type=Path, help="checkout of another version, for `startup` to compare with")
    parser.add_argument("--quick", action="store_true", help=f"fewer sizes and peers, and only {', '.join(QUICK)}")
    sections: dict[str, Callable[[], None]] = {
        "attacked": lambda: solvers.attacked(given.public, given.limit, given.quick),
        "honest": lambda: solvers.honest(given.public, given.quick),
        "growth": lambda: solvers.growth(given.quick),
        "hubs": lambda: networks.networks(given.public),
        "long": long_networks.long_networks,
        "commands": lambda: solvers.commands(given.public),
        "startup": lambda: startup.startup(given.baseline),
        "transport": lambda: transport.transport(given.quick),
        "network": network.real,
        "real-loss": real_loss.real_loss,
        "reading": reading.reading,
        "crowds": network.crowds,
        "pacing": network.pacing,
        "updates": updates.updates,
        "homes": lambda: homes.homes(given.quick),
    }
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(sections)}; by default all")
    given: argparse.Namespace = parser.parse_args()
    for name in set(given.sections) - sections.keys():
        parser.error(f"unknown section {name}")
    for name in given.sections or (QUICK if given.quick else sections):
        print(f"\n## {name}")
        sections[name]()


if __name__ == "__main__":
    main()
