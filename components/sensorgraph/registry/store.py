"""A workspace's view of the MLflow registry: one registered model for each asset."""

import json
import logging
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import Any

from filelock import FileLock

from sensorgraph.errors import SensorgraphError, TransientError
from sensorgraph.registry.embedded import ARTIFACTS, open_store
from sensorgraph.scoring.model import Model
from sensorgraph.workspace.paths import Place, find_root
from sensorgraph.workspace.storage import Json, read_json, write_json

log = logging.getLogger("sensorgraph")

CHAMPION, CHALLENGER = "champion", "challenger"
UNREACHABLE = re.compile(
    r"Max retries|timed? ?out|database is locked|OperationalError|Connection ?(Error|refused)|code 50[234]", re.I
)


@dataclass(frozen=True)
class Version:
    asset: str
    number: int
    run_id: str
    source: str
    tags: dict[str, str]

    @classmethod
    def of(cls, version: Any) -> "Version":
        return cls(version.name, int(version.version), version.run_id, version.source, dict(version.tags))

    @property
    def digest(self) -> str:
        return self.tags.get("digest", "")

    @property
    def detector(self) -> str:
        return self.tags.get("detector", "")

    @property
    def records(self) -> list[Json]:
        """Every decision about it, oldest first."""
        return [json.loads(text) for name, text in sorted(self.tags.items()) if name.startswith("record.")]

    def __str__(self) -> str:
        return f"version {self.number} ({self.detector})"


class Registry:
    def __init__(self, root: Path | None) -> None:
        self.root, self.remote = root, os.environ.get("MLFLOW_TRACKING_URI")

    @classmethod
    def nearest(cls) -> "Registry":
        return cls(find_root())

    @cached_property
    def uri(self) -> str:
        if self.remote:
            return self.remote
        if self.root is None:
            raise SensorgraphError("there is no registry here. Change into a workspace, or set MLFLOW_TRACKING_URI.")
        return open_store(self.root)

    @contextmanager
    def client(self) -> Iterator[Any]:
        """An MLflow client whose failures become our errors."""
        from mlflow import MlflowClient
        from mlflow.exceptions import MlflowException
        from sqlalchemy.exc import DBAPIError

        try:
            yield MlflowClient(self.uri, self.uri)
        except (MlflowException, DBAPIError, ConnectionError) as error:
            place, cause = (re.sub(r"(?<=://)[^/@\s]*@", "", str(text)) for text in (self.uri, error))  # no passwords
            if UNREACHABLE.search(cause):
                raise TransientError(
                    f"{place}: the registry does not answer. Check the server, and run again."
                ) from None
            raise SensorgraphError(f"{place}: {cause.splitlines()[0]}") from None

    def artifact_location(self, asset: str) -> str | None:
        """A tracking server chooses its own. A bare database would use the current folder."""
        served = self.uri.startswith(("http", "databricks"))
        return None if served or self.root is None else (self.root / ARTIFACTS / asset).as_uri()

    def versions(self, asset: str) -> list[Version]:
        with self.client() as client:
            pages = [client.search_model_versions(f"name = '{asset}'", max_results=1000)]
            while pages[-1].token:
                pages.append(client.search_model_versions(f"name = '{asset}'", 1000, page_token=pages[-1].token))
        return sorted((Version.of(version) for page in pages for version in page), key=lambda version: version.number)

    def version(self, asset: str, number: int) -> Version:
        with self.client() as client:
            return Version.of(client.get_model_version(asset, str(number)))

    def aliases(self, asset: str) -> dict[str, int]:
        with self.client() as client:
            found = client.search_registered_models(f"name = '{asset}'")
            aliases = client.get_registered_model(asset).aliases if found else {}
        return {alias: int(number) for alias, number in aliases.items()}

    def aliased(self, asset: str, alias: str) -> Version | None:
        number = self.aliases(asset).get(alias)
        return None if number is None else self.version(asset, number)

    def set_alias(self, version: Version, alias: str) -> None:
        with self.client() as client:
            client.set_registered_model_alias(version.asset, alias, str(version.number))

    def drop_alias(self, asset: str, alias: str) -> None:
        with self.client() as client:
            client.delete_registered_model_alias(asset, alias)

    def tag(self, version: Version, **tags: str) -> None:
        with self.client() as client:
            for name, value in tags.items():
                client.set_model_version_tag(version.asset, str(version.number), name, value)

    def record(self, version: Version, decision: str, reason: str, **figures: Any) -> None:
        now = datetime.now(UTC)
        entry = {"time": now.isoformat(timespec="seconds"), "decision": decision, "reason": reason, **figures}
        self.tag(version, decision=decision, reason=reason, **{f"record.{now:%Y%m%dT%H%M%S.%f}": json.dumps(entry)})

    @contextmanager
    def _downloaded(self, version: Version) -> Iterator[Path]:
        import mlflow

        with tempfile.TemporaryDirectory() as scratch:
            with self.client():
                try:
                    folder = mlflow.artifacts.download_artifacts(
                        f"{version.source}/data/model", dst_path=scratch, tracking_uri=self.uri
                    )
                except OSError as error:
                    raise SensorgraphError(f"{version.asset} {version}: its files cannot be read: {error}") from None
            yield Path(folder)

    def load(self, version: Version) -> Model:
        if (copy := self._copy_of(version)) and copy.is_dir():
            return Model.load(copy)
        with self._downloaded(version) as folder:
            return Model.load(folder)

    def trial_of(self, version: Version) -> Model | None:
        """The model that was judged in its place, if its run has one."""
        with tempfile.TemporaryDirectory() as scratch, self.client() as client:
            if not client.list_artifacts(version.run_id, "trial"):
                return None
            return Model.load(client.download_artifacts(version.run_id, "trial", scratch))

    def load_uri(self, uri: str) -> Model:
        match = re.fullmatch(r"models:/([\w.-]+)(?:@([\w-]+)|/(\d+))", uri)
        if not match:
            raise SensorgraphError(f"{uri}: no such folder or model. Write models:/NAME@ALIAS or models:/NAME/VERSION.")
        version = self.aliased(match[1], match[2]) if match[2] else self.version(match[1], int(match[3]))
        if version is None:
            raise SensorgraphError(f"{uri}: the registry has no such model or alias. See `sensorgraph models`.")
        return self.load(version)

    def champion(self, asset: str) -> tuple[int, Model]:
        """Its version and model. While the registry is down, the champion that was last seen stands in."""
        assert self.root is not None
        kept = Place(self.root, asset).private("champion")
        try:
            version = self.aliased(asset, CHAMPION)
            if version is None:
                raise SensorgraphError(f"{asset} has no champion yet. Run `sensorgraph run`.")
            self.keep_copy(version)
        except TransientError as error:
            if not (kept / "current.json").exists():
                raise
            log.warning("%s Using the last known champion.", error)
        current = read_json(kept / "current.json")
        return current["version"], Model.load(kept / current["digest"])

    def _copy_of(self, version: Version) -> Path | None:
        """Where this workspace keeps the version's files while it is the champion, or the one before."""
        if self.root is None or not version.digest:
            return None
        return Place(self.root, version.asset).private("champion") / version.digest

    def fetch(self, version: Version) -> None:
        """Check that the registry's own files load, and keep them, so that nothing need download them again."""
        copy = self._copy_of(version)
        with self._downloaded(version) as folder:
            Model.load(folder)
            if copy is None:
                return
            with FileLock(copy.with_name("lock")):
                if not copy.is_dir():
                    shutil.copytree(folder, copy.with_name("partial"), dirs_exist_ok=True)
                    copy.with_name("partial").rename(copy)

    def keep_copy(self, champion: Version) -> None:
        """Make it the model that stands in while the registry is down."""
        if (copy := self._copy_of(champion)) is None:
            raise SensorgraphError(
                f"{champion.asset} version {champion.number} was not registered by sensorgraph. "
                "Promote one that `sensorgraph models` lists with a detector."
            )
        if not copy.is_dir():
            self.fetch(champion)
        with FileLock(copy.with_name("lock")):
            write_json(copy.with_name("current.json"), {"version": champion.number, "digest": champion.digest})
            # The copy before this one stays, as another process may be loading it.
            others = [folder for folder in copy.parent.iterdir() if folder.is_dir() and folder != copy]
            for folder in sorted(others, key=lambda folder: folder.stat().st_mtime)[:-1]:
                shutil.rmtree(folder)
