"""How soon the zones' alerts reach a slow webhook, when every facility fires too.

python benchmarks/delivery.py. One request takes every place over its threshold, and the receiver
takes 50 ms over each message. Times are from just before that request.
"""

import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from common import Scoreboard
from shakemesh.live.clients.bench import running_service
from shakemesh.live.clients.client import ServiceClient

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from receivers import MailServer, Receiver
from servers import records, until, zones_file

WEST, SOUTH, EAST, NORTH = AREA = (139.6, 35.6, 139.8, 35.75)
RECEIVER_S = 0.05


def scattered(count, seed):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "station": [f"{seed}-{number}" for number in range(count)],
            "lon": rng.uniform(WEST, EAST, count),
            "lat": rng.uniform(SOUTH, NORTH, count),
        }
    )


def write_places(folder, columns, rows, facilities):
    lon = np.linspace(WEST, EAST, columns + 1)
    lat = np.linspace(SOUTH, NORTH, rows + 1)
    zones = [
        (f"Z{i}-{j}", (lon[i], lat[j], lon[i + 1], lat[j + 1]), {})
        for i, j in np.ndindex(columns, rows)
    ]
    scattered(facilities, 0).to_csv(folder / "facilities.csv", index=False)
    zones_file(folder / "zones.json", *zones)
    return ["--zones", f"{folder}/zones.json", "--at", f"{folder}/facilities.csv"]


def trial(columns, rows, facilities, notifies):
    """Seconds to the first zone, the last zone and the first mail; and facilities before then."""
    arrivals = []

    def answer(body):
        arrivals.append((body["kind"], time.monotonic()))
        time.sleep(RECEIVER_S)
        return 200

    def zones_s():
        return [at_s - start_s for kind, at_s in arrivals if kind == "zone"]

    readings = scattered(400, 1).assign(event="e", si=lambda table: 70 + 400 * (table.lon - WEST))
    with tempfile.TemporaryDirectory() as name, Receiver(answer) as hook, MailServer() as mail:
        arguments = ["--bbox", ",".join(map(str, AREA)), "--cell", "jis-250m", "--threshold", "60"]
        arguments += [*write_places(Path(name), columns, rows, facilities), "--webhook", hook.url]
        if notifies:
            arguments += ["--notify", mail.url()]
        with running_service(arguments) as service:
            start_s = time.monotonic()
            ServiceClient(service.url).request("POST", "/v1/reports", json.dumps(records(readings)))
            until(lambda: mail.mails or not notifies)
            mail_s = time.monotonic() - start_s
            until(lambda: len(zones_s()) == columns * rows, 400)
    last_s = zones_s()[-1]
    ahead = sum(1 for kind, at_s in arrivals if kind == "facility" and at_s - start_s < last_s)
    return zones_s()[0], last_s, ahead, mail_s


def main():
    board = Scoreboard(
        "Zones, facilities", "First mail", "Facilities ahead of a zone", "First zone", "Last zone"
    )
    for columns, rows, facilities, notifies, goal_s in (
        (4, 4, 1000, False, 3),
        (4, 4, 1000, True, 3),
        (20, 15, 5000, False, 60),
    ):
        first_s, last_s, ahead, mail_s = trial(columns, rows, facilities, notifies)
        board.row(
            f"{columns * rows}, {facilities:,}",
            f"{mail_s:.1f} s" if notifies else "",
            str(ahead),
            f"{first_s:.1f} s",
            f"{last_s:.1f} s (goal {goal_s} s)",
            met=last_s <= goal_s,
        )
    board.finish()


if __name__ == "__main__":
    main()
