"""Records calls of the released Python client until SIGTERM. Any failed call ends it.

Usage: released_client.py HOST:PORT,… NAMESPACE TRACE
"""

import random
import signal
import sys
import threading

import disco_kv


def main() -> None:
    endpoints, namespace, trace = sys.argv[1:]
    stop = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: stop.set())
    with disco_kv.connect(endpoints, namespace=namespace, trace=trace, timeout=60) as db:
        rounds = 0
        while not stop.wait(0.01):
            key = f"shared/{random.randrange(8)}"
            db.put(key, f"python-{rounds}")
            db.get(key)
            list(db.getrange("shared/"))
            db.namespaces()
            rounds += 1
            if rounds % 10 == 0:
                print(f"{rounds} rounds", flush=True)


if __name__ == "__main__":
    main()
