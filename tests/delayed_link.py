"""Runs a command on the test host "login", while each packet between the other hosts takes so many seconds.

Usage: delayed_link.py SECONDS HOST,HOST... COMMAND...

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

ALL_PROTOCOLS, SOL_PACKET, SO_RCVBUFFORCE = 3, 263, 33
PACKET_VNET_HDR, PACKET_IGNORE_OUTGOING = 15, 23  # the first keeps a large packet's offloads with it
TO, FROM = slice(10, 16), slice(16, 22)  # a frame's addresses, after the header with the offloads


def open_port(host):
    subprocess.run(["bridge", "link", "set", "dev", f"to-{host}", "isolated", "on"], check=True)
    port = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    for option in (PACKET_VNET_HDR, PACKET_IGNORE_OUTGOING):
        port.setsockopt(SOL_PACKET, option, 1)
    port.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 26)
    port.bind((f"to-{host}", ALL_PROTOCOLS))
    return port


def carry(seconds, hosts):
    """Until the standard input closes. A host is known by its first frame, which comes before any to it."""
    ports = [open_port(host) for host in hosts]
    port_of, under_way = {}, collections.deque()
    os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))  # or the ranks would keep it waiting
    print("ready", flush=True)
    while True:
        ready, _, _ = select.select([*ports, sys.stdin], [], [],
                                    max(0, under_way[0][0] - time.monotonic()) if under_way else None)
        if sys.stdin in ready:
            return
        for port in ready:
            frame = port.recv(1 << 17)
            port_of[frame[FROM]] = port
            for target in ports if frame[TO][0] & 1 else [port_of.get(frame[TO], port)]:
                if target is not port:
                    under_way.append((time.monotonic() + seconds, target, frame))
        while under_way and under_way[0][0] <= time.monotonic():
            _, port, frame = under_way.popleft()
            port.send(frame)


def main(seconds, hosts, *command):
    with Cluster(hosts.split(",")) as cluster:
        cluster.beside_switch(sys.executable, __file__, seconds, hosts)
        job = cluster.finish(cluster.start(*command, directory=os.getcwd()), limit=3600)
    print(job.out, end="")
    print(job.err, end="", file=sys.stderr)
    return job.status


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) if sys.argv[3:] else carry(float(sys.argv[1]), sys.argv[2].split(",")))
