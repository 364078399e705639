"""A workspace whose pump writes to a database, a row a minute."""

import sqlite3
from contextlib import closing

import polars as pl

from sensorgraph.incidents.ledger import Ledger
from sensorgraph.registry import promotion
from sensorgraph.scoring.model import Model
from sensorgraph_flows.monitoring.monitor import Monitor
from sensorgraph_flows.scaffolding.connect import asset_from_source
from sensorgraph_flows.scaffolding.create import create
from tests.pump import HISTORY, pump
from tests.workspaces import Workspace

FLOW = "flow </script><img src=x onerror=alert(1)> @here"
ROWS = HISTORY + 6000


def rows(*faults, size=4.0):
    """All that the pump will write.

    Each fault is a slice of the rows after the history, where the flow is high, and in the next one
    low. Two faults in the same direction would be one incident.
    """
    columns = pump(ROWS)
    for place, fault in enumerate(faults):
        columns["flow"][HISTORY:][fault] += size * (-1) ** place
    return pl.DataFrame(columns).rename({"flow": FLOW})


class Connected(Workspace):
    @classmethod
    def with_a_champion(cls, folder):
        site = cls(folder / "site")
        database = cls(folder)
        with closing(sqlite3.connect(database.file)) as connection:
            connection.execute(
                f'CREATE TABLE pump (timestamp TEXT, speed, "{FLOW}", pressure, oil)'
            )
        database.insert(rows()[:HISTORY])
        asset = asset_from_source(
            "plant", f"sqlite:///{database.file}", {}, {}, folder / "scratch", print
        )
        create(site.root, [asset], ["fusion"], None)
        database.file.rename(site.file)
        site.build()
        promotion.promote(site.registry, "plant", 1, "it is the first")
        return site

    def copy(self, target):
        site = Connected(super().copy(target).root)
        site.set(
            assets={
                "plant": {
                    "source": {"url": f"sqlite:///{site.file}", "every": "200ms", "wait": "1ms"}
                }
            }
        )
        return site

    @property
    def file(self):
        return self.root / "pump.db"

    @property
    def model(self):
        return Model.load(self.root / "artifacts/plant/fusion/model")

    @property
    def incidents(self):
        return Ledger.of(self.root).incidents("plant")

    def insert(self, frame):
        records = frame.with_columns(pl.col("timestamp").dt.to_string("%F %T")).rows()
        with closing(sqlite3.connect(self.file)) as connection, connection:
            connection.executemany("INSERT INTO pump VALUES (?, ?, ?, ?, ?)", records)

    def monitor_once(self):
        """A new monitor each time, as after a restart. Returns what went wrong."""
        return Monitor(self.root, self.params, print).once()
