"""Runs a command on the test host "login", while each packet between the hosts "a" and "b" takes so many seconds.

Usage: delayed_link.py SECONDS COMMAND...

Not every kernel has netem, so the switch drops those packets, and a process beside it carries them across late.
"""
import collections
import os
import select
import socket
import subprocess
import sys
import time
from cluster import Cluster

PORTS = ("to-a", "to-b")
ALL_PROTOCOLS, SOL_PACKET, SO_RCVBUFFORCE = 3, 263, 33
PACKET_VNET_HDR, PACKET_IGNORE_OUTGOING = 15, 23  # the first keeps a large packet's offloads with it


def open_port(name):
    port = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    for option in (PACKET_VNET_HDR, PACKET_IGNORE_OUTGOING):
        port.setsockopt(SOL_PACKET, option, 1)
    port.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 26)
    port.bind((name, ALL_PROTOCOLS))
    return port


def carry(seconds):
    """Until the standard input closes. A host ignores the frames that are meant for another."""
    for name in PORTS:
        subprocess.run(["bridge", "link", "set", "dev", name, "isolated", "on"], check=True)
    one, other = map(open_port, PORTS)
    under_way = collections.deque()
    os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))  # or the ranks would keep it waiting
    print("ready", flush=True)
    while True:
        ready, _, _ = select.select([one, other, sys.stdin], [], [],
                                    max(0, under_way[0][0] - time.monotonic()) if under_way else None)
        if sys.stdin in ready:
            return
        for port in ready:
            under_way.append((time.monotonic() + seconds, other if port is one else one, port.recv(1 << 17)))
        while under_way and under_way[0][0] <= time.monotonic():
            _, port, frame = under_way.popleft()
            port.send(frame)


def main(seconds, *command):
    with Cluster("ab") as cluster:
        cluster.beside_switch(sys.executable, __file__, seconds)
        job = cluster.finish(cluster.start(*command, directory=os.getcwd()), limit=3600)
    print(job.out, end="")
    print(job.err, end="", file=sys.stderr)
    return job.status


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) if sys.argv[2:] else carry(float(sys.argv[1])))
