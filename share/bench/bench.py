"""Prints the tables of share/doc/performance.md: those that the arguments name, or all."""
import sys
from typing import Callable

from networks import hosts, links
from periteration import formats, growth, hiding, speed
from points import points
from recoveries import idle, kills, paper, scale
from simulations import simulations
from whole import memory, whole

SECTIONS: dict[str, Callable[[], None]] = {section.__name__: section for section in
                                           (whole, memory, speed, formats, hiding, links, hosts, kills, idle, scale,
                                            paper, simulations, points, growth)}

if __name__ == "__main__":
    if set(sys.argv[1:]) - set(SECTIONS):
        raise SystemExit(f"the sections are: {' '.join(SECTIONS)}")
    for wanted in sys.argv[1:] or SECTIONS:
        SECTIONS[wanted]()
