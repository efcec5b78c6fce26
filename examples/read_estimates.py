#!/usr/bin/env python3
"""Print the estimates that zmq_receiver.grc publishes. It needs no flowgraph and nothing of gr-nbaomp."""

import argparse
import contextlib
import itertools

import numpy as np
import pmt
import zmq


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--estimates", default="tcp://127.0.0.1:50002", help="the receiver's address")
    parser.add_argument("--count", type=int, help="stop after this many")
    arguments = parser.parse_args()
    socket = zmq.Context().socket(zmq.SUB)
    socket.subscribe(b"")
    socket.connect(arguments.estimates)
    for _ in itertools.islice(itertools.count(), arguments.count):
        message = pmt.deserialize_str(socket.recv())
        metadata = pmt.to_python(pmt.car(message))
        channel = pmt.to_python(pmt.cdr(message)).reshape(metadata["shape"])
        angles = np.degrees(np.arcsin(metadata["sin_angle"]))
        paths = ", ".join(f"{angle:.2f} deg at {r:.2f} m" for angle, r in zip(angles, metadata["range"], strict=True))
        print(f"frame {metadata['frame']}: channel {channel.shape}; {paths or 'no path'}", flush=True)


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        main()
