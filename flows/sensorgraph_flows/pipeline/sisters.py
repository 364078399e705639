"""Watch an asset that is `like` another through that sister's model, until it has enough history of
its own.
"""

import hashlib

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.readings import Readings
from sensorgraph.core.storage import digest, read_json, write_json
from sensorgraph.core.time import DAY, tick_of
from sensorgraph.core.version import __version__
from sensorgraph.history.row_store import RowStore
from sensorgraph.incidents.ledger import Ledger
from sensorgraph.incidents.review import Review
from sensorgraph.lifecycle.borrowing import borrow
from sensorgraph.lifecycle.gate import GateDecision
from sensorgraph.migrations.models import MODEL
from sensorgraph.params import AssetSettings, Params
from sensorgraph.registry.promotion import apply_decision, current_champion
from sensorgraph.registry.store import CHAMPION, Registry
from sensorgraph.registry.tracking import register_borrowed
from sensorgraph.scoring.model import Model
from sensorgraph.stages import alone
from sensorgraph.training_data.selection import Selection, select
from sensorgraph.workspace.paths import AssetPaths
from sensorgraph_flows.pipeline.review import review

# Of its own history, from which a machine's own models face the gate. Sooner, they know fewer
# conditions than the sister's, and the gate could not tell, as it judges on the same few days. At
# most half of the sister's is asked for.
ENOUGH_DAYS = 90


def while_borrowing(store: RowStore, params: Params) -> str | None:
    """Say until when an asset is watched through its sister's model, or return None if it trains
    its own.
    """
    root, asset = store.paths.root, store.paths.asset
    if (sister := params.assets[asset].like) is None:
        return None
    champion = Registry(root).last_known(asset)
    if champion and not MODEL.read(champion.folder / "model.json")["is_borrowed"]:
        return None
    own = _span(store)[0]
    sisters, is_timed = _span(
        RowStore(AssetPaths(root, sister), params.assets[sister].read, store.journal)
    )
    enough = min(sisters // 2, ENOUGH_DAYS * DAY)
    if own and own >= enough:
        return None
    wanted = f"{enough / DAY:.3g} days" if is_timed else f"{enough:,} rows"
    return f"It is watched through the model of {sister}, until it has {wanted} of its own."


def _span(store: RowStore) -> tuple[int, bool]:
    """Return the ticks from an asset's first row to its newest, and whether those are times."""
    exported, newest = store.exported(), store.newest()
    firsts = (
        [tick_of(exported[0])]
        if exported
        else [partition.first for partition in store.history.partitions()]
    )
    return tick_of(newest) - min(firsts) if firsts and newest is not None else 0, not isinstance(
        newest, int
    )


def is_borrowed_model_current(
    registry: Registry, paths: AssetPaths, settings: AssetSettings
) -> bool:
    note = paths.private("borrowed.json")
    is_made = note.exists() and read_json(note)["inputs"] == _inputs(registry, paths, settings)
    return is_made and registry.intact_champion(paths.asset) is not None


def _inputs(registry: Registry, paths: AssetPaths, settings: AssetSettings) -> str:
    files = [file for file in (paths.ingested / "history.parquet", paths.review) if file.exists()]
    sisters = registry.intact_champion(str(settings.like))
    return hashlib.sha256(
        f"{digest(files)} {sisters} {settings.model_dump_json()} {__version__}".encode()
    ).hexdigest()


def renew_borrowed(registry: Registry, paths: AssetPaths, settings: AssetSettings) -> None:
    """Adjust the sister's champion to the asset's rows so far, and make that the asset's
    champion.
    """
    if (sister := registry.aliased(str(settings.like), CHAMPION)) is None:
        raise SensorgraphError(
            f"it is like {settings.like}, which has no champion. Give that a history, and run it."
        )
    champion = current_champion(registry, paths.asset)
    own = _own_rows(registry, paths, settings, registry.load(champion) if champion else None)
    with alone():
        model = borrow(registry.load(sister), own, settings.read, settings)
    version = register_borrowed(registry, paths, model, sister)
    if not version.records or champion is None:  # one that has been judged or rolled back stays so
        waits = champion is not None and settings.promotion.mode == "manual"
        reason = (
            f"it is the model of {sister.asset}, {sister}, adjusted to "
            f"{len(own.history) if own else 0:,} own rows"
        )
        apply_decision(
            registry, version, champion, GateDecision("waiting" if waits else "promoted", reason)
        )
    Ledger.of(paths.root).follow_champion(
        paths.asset, registry.champion(paths.asset)[1].preparation.learned_verdicts
    )
    write_json(paths.private("borrowed.json"), {"inputs": _inputs(registry, paths, settings)})


def _own_rows(
    registry: Registry, paths: AssetPaths, settings: AssetSettings, champion: Model | None
) -> Selection | None:
    if not (file := paths.ingested / "history.parquet").exists():
        return None
    history = Readings.load(file)
    # A model that had no rows to adjust to takes the machine's own levels for faults.
    is_adjusted = (
        champion is not None and champion.preparation.period[0] != champion.preparation.period[1]
    )
    review(registry, paths, settings.retraining)
    feedback = Review.load(paths).feedback(
        history, settings.retraining.exclude_alarms and is_adjusted
    )
    return select(history, settings.prepare, feedback)
