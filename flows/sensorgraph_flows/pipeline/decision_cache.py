"""Remember what the gate last decided for an asset, so that a run with nothing new does not decide
again.
"""

import hashlib
from collections.abc import Sequence

from sensorgraph.core.storage import digest, write_json
from sensorgraph.core.types import Json
from sensorgraph.incidents.review import Review
from sensorgraph.migrations.workspace_state import read_decision
from sensorgraph.params import Params
from sensorgraph.registry.store import Registry
from sensorgraph.workspace.paths import AssetPaths


class DecisionCache:
    def __init__(self, paths: AssetPaths, params: Params) -> None:
        self.paths, self.settings = paths, params.assets[paths.asset]
        self.file = paths.private("decision.json")
        self.stored = read_decision(paths)
        review = Review.load(paths)
        verdicts = [(found.id, found.verdict) for found in review.incidents if found.verdict]
        verdicts += [
            (window.id, "fault") for window in review.maintenance if not window.is_withdrawn
        ]
        self.settings_digest = hashlib.sha256(
            f"{self.settings.model_dump_json()}{verdicts}".encode()
        ).hexdigest()

    @staticmethod
    def summary_of(paths: AssetPaths) -> Json | None:
        return read_decision(paths).get("summary")

    @property
    def summary(self) -> Json | None:
        return self.stored.get("summary")

    def stands(self, challengers: Sequence[AssetPaths], registry: Registry) -> bool:
        if not self.summary or self.stored["inputs"] != self._inputs(challengers, registry):
            return False
        is_champion = (
            registry.intact_champion(self.paths.asset) == self.summary["champion"]["version"]
        )
        return bool(is_champion) and self.paths.report.exists()

    def remember(
        self, challengers: Sequence[AssetPaths], registry: Registry, summary: Json
    ) -> None:
        write_json(
            self.file,
            {
                "inputs": self._inputs(challengers, registry),
                "settings": self.settings_digest,
                "summary": summary,
            },
        )

    def waits_for_drift(self, drift: dict[str, float]) -> bool:
        """Return whether retraining waits for more drift.

        Changed settings and verdicts always retrain. New data alone does so only if it has drifted.
        """
        return self.stored.get(
            "settings"
        ) == self.settings_digest and self.settings.retraining.waits(drift)

    def _inputs(self, challengers: Sequence[AssetPaths], registry: Registry) -> str:
        files = [
            paths.artifacts / name
            for paths in challengers
            for name in ("registration.json", "metrics.json", "selection.json")
        ]
        return hashlib.sha256(
            f"{digest([*files, self.paths.review])}{self.settings_digest}{registry.remote}".encode()
        ).hexdigest()
