"""Appends 50 numbers to a new stream while it tails it, and prints what it read."""

import json
import sys
from itertools import islice
from threading import Thread

from durable_streams import DurableStream, stream

url, live = sys.argv[1:]
writer = DurableStream.create(url, content_type="application/json")


def write():
    for n in range(50):
        writer.append({"n": n})


with stream(url, offset="-1", live=live) as reader:
    Thread(target=write).start()
    print(json.dumps([message["n"] for message in islice(reader.iter_json(), 50)]))
