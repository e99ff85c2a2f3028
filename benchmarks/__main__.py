import argparse
import os
from collections.abc import Callable
from pathlib import Path

from benchmarks import network, solvers


def main() -> None:
    parser = argparse.ArgumentParser(prog="make bench ARGS=...")
    parser.add_argument("sections", nargs="*", help="solvers, growth, network, crowds, emulator, model; by default all")
    parser.add_argument("--public", type=Path, default=os.environ.get("PUBLIC"), help="folder of other people's data")
    parser.add_argument("--limit", type=float, default=300, help="seconds after which a peer is stopped")
    given = parser.parse_args()
    sections: dict[str, Callable[[], None]] = {
        "solvers": lambda: solvers.compare(given.public, given.limit),
        "growth": solvers.growth,
        "network": network.real,
        "crowds": network.crowds,
        "emulator": network.emulator,
        "model": network.model,
    }
    for name in set(given.sections) - sections.keys():
        parser.error(f"unknown section {name}")
    for name in given.sections or sections:
        print(f"\n## {name}")
        sections[name]()


if __name__ == "__main__":
    main()
