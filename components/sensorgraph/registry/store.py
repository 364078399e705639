"""A workspace's view of the MLflow registry: one registered model for each asset."""

import json
import logging
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeVar

from filelock import FileLock

from sensorgraph.core.deadline import within_deadline
from sensorgraph.core.errors import SensorgraphError, TransientError
from sensorgraph.core.storage import read_json, write_json
from sensorgraph.core.time import Moment
from sensorgraph.core.types import Json
from sensorgraph.detectors.plugins.names import use_workspace
from sensorgraph.migrations.models import MODEL
from sensorgraph.migrations.workspace_state import read_champion_note
from sensorgraph.registry.embedded import ARTIFACTS, intact_champion, open_store
from sensorgraph.registry.naming import BRANCH, DIRTY, name_of
from sensorgraph.scoring.model import Model
from sensorgraph.workspace.paths import AssetPaths
from sensorgraph.workspace.renaming import renamed_in

log = logging.getLogger("sensorgraph")

T = TypeVar("T")

CHAMPION, CHALLENGER = "champion", "challenger"
DROPPED_VERSION = "dropped_version"  # a tag of the run that a dropped version came from
LOCAL_UI = "http://127.0.0.1:5000"
PATIENCE_SECONDS = 5
LONGEST_CAUSE = 400
UNREACHABLE = re.compile(
    r"Max retries|timed? ?out|database is locked|OperationalError|Connection "
    r"?(Error|refused)|code 50[234]",
    re.I,
)


@dataclass(frozen=True)
class Version:
    asset: str
    name: str  # of the registered model
    number: int
    run_id: str
    source: str
    tags: dict[str, str]

    @classmethod
    def of(cls, asset: str, version: Any) -> "Version":
        return cls(
            asset,
            version.name,
            int(version.version),
            version.run_id,
            version.source,
            dict(version.tags),
        )

    @property
    def digest(self) -> str:
        """The hash of its files. It is empty for a version that sensorgraph did not register."""
        digest = self.tags.get("digest", "")
        return digest if re.fullmatch(r"[0-9a-f]{32}", digest) else ""

    @property
    def detector(self) -> str:
        return self.tags.get("detector", "")

    @property
    def records(self) -> list[Json]:
        """Every decision about it, oldest first."""
        return list(self.named_records.values())

    @property
    def named_records(self) -> dict[str, Json]:
        """The same by their tags' names, which sort by time, also among those of other versions."""
        return {
            name: json.loads(text)
            for name, text in sorted(self.tags.items())
            if name.startswith("record.")
        }

    @property
    def promotion_reason(self) -> str:
        promotions = [
            record for record in self.records if record["decision"] in ("promoted", "restored")
        ]
        return (
            str(promotions[-1]["reason"]) if promotions else "its alias was set outside sensorgraph"
        )

    def to_json(self, aliases: dict[str, int]) -> Json:
        return {
            "asset": self.asset,
            "version": self.number,
            "detector": self.detector,
            "run_id": self.run_id,
            "aliases": [alias for alias, number in aliases.items() if number == self.number],
            "branch": self.tags.get(BRANCH),
            "dirty": {"true": True, "false": False}.get(self.tags.get(DIRTY, "")),
            "records": self.records,
            "dropped": not self.source,
        }

    def __str__(self) -> str:
        return f"version {self.number} ({self.detector})"


@dataclass(frozen=True)
class CachedChampion:
    version: int
    folder: Path
    # the sensors that have other names by now
    renamed: Mapping[str, str] = field(default_factory=dict)

    def load(self) -> Model:
        return Model.load(self.folder, self.renamed)


class Registry:
    def __init__(self, root: Path | None) -> None:
        self.root, self.remote = root, os.environ.get("MLFLOW_TRACKING_URI")
        self._names: dict[str, str] = {}
        if root:
            use_workspace(root)

    @cached_property
    def uri(self) -> str:
        if self.remote:
            return self.remote
        if self.root is None:
            raise SensorgraphError(
                "there is no registry here. Change into a workspace, or set MLFLOW_TRACKING_URI."
            )
        return open_store(self.root)

    @contextmanager
    def client(self) -> Iterator[Any]:
        """Yield an MLflow client whose failures become our errors."""
        from mlflow import MlflowClient
        from mlflow.exceptions import MlflowException
        from sqlalchemy.exc import DBAPIError

        try:
            yield MlflowClient(self.uri, self.uri)
        except (MlflowException, DBAPIError, ConnectionError) as error:
            location = _without_password(self.uri)
            cause = " ".join(_without_password(str(error)).split())
            if UNREACHABLE.search(cause):
                raise TransientError(
                    f"{location}: the registry does not answer ({_gist(cause)}). "
                    "Check the server, and run again."
                ) from None
            raise SensorgraphError(f"{location}: {cause[:LONGEST_CAUSE]}") from None

    def name_of(self, asset: str) -> str:
        """Return the name of the asset's registered model, and of its experiment."""
        if not self.remote or self.root is None:
            return asset
        if asset in self._names:
            return self._names[asset]
        with self.client() as client:
            name, is_settled = name_of(client, self.root, asset)
        self._names |= {asset: name} if is_settled else {}
        return name

    def url_of(self, run_id: str) -> str:
        """Return the address of a run's page: on the server, or else where `sensorgraph ui` shows
        it.
        """
        with self.client() as client:
            experiment = client.get_run(run_id).info.experiment_id
        server = (
            _without_password(self.uri).rstrip("/") if self.uri.startswith("http") else LOCAL_UI
        )
        return f"{server}/#/experiments/{experiment}/runs/{run_id}"

    def artifact_location(self, asset: str) -> str | None:
        """Choose where an experiment keeps its files.

        A tracking server chooses its own. A bare database would use the current folder.
        """
        served = self.uri.startswith(("http", "databricks"))
        return None if served or self.root is None else (self.root / ARTIFACTS / asset).as_uri()

    def versions(self, asset: str) -> list[Version]:
        with self.client() as client:
            found = _all_pages(client.search_model_versions, f"name = '{self.name_of(asset)}'")
        return sorted(
            (Version.of(asset, version) for version in found), key=lambda version: version.number
        )

    def versions_of(self, assets: Collection[str]) -> list[Version]:
        """List the versions of many assets, in no order."""
        if self.remote or not assets:  # a server may hold far more than this workspace's
            return [version for asset in assets for version in self.versions(asset)]
        with self.client() as client:
            found = _all_pages(client.search_model_versions)
        return [Version.of(version.name, version) for version in found if version.name in assets]

    def dropped_versions(self, asset: str) -> list[Version]:
        """List the versions that retention has dropped, from what their runs keep of them."""
        with self.client() as client:
            runs = self.runs(client, asset, f"tags.{DROPPED_VERSION} IS NOT NULL")
        name = self.name_of(asset)
        return [
            Version(
                asset,
                name,
                int(run.data.tags[DROPPED_VERSION]),
                run.info.run_id,
                "",
                dict(run.data.tags),
            )
            for run in runs
        ]

    def runs(self, client: Any, asset: str, condition: str) -> list[Any]:
        """List an asset's runs that meet a condition, newest first."""
        if (experiment := client.get_experiment_by_name(self.name_of(asset))) is None:
            return []
        return _all_pages(client.search_runs, [experiment.experiment_id], condition)

    def listing(self, asset: str, with_dropped: bool = False) -> list[Json]:
        """List an asset's versions as users get them, oldest first."""
        aliases = self.aliases(asset)
        versions = self.versions(asset) + (self.dropped_versions(asset) if with_dropped else [])
        return [
            version.to_json(aliases)
            for version in sorted(versions, key=lambda version: version.number)
        ]

    def version(self, asset: str, number: int) -> Version:
        with self.client() as client:
            return Version.of(asset, client.get_model_version(self.name_of(asset), str(number)))

    def aliases(self, asset: str) -> dict[str, int]:
        name = self.name_of(asset)
        with self.client() as client:
            # A search is slow, but a server with logins may refuse to say that a name is missing.
            if self.remote and not client.search_registered_models(f"name = '{name}'"):
                return {}
            model = _unless_missing(client.get_registered_model, name)
        return {alias: int(number) for alias, number in model.aliases.items()} if model else {}

    def aliased(self, asset: str, alias: str) -> Version | None:
        number = self.aliases(asset).get(alias)
        return None if number is None else self.version(asset, number)

    def intact_champion(self, asset: str) -> int | None:
        """Return the champion's number, unless its files are gone."""
        if self.root and not self.remote and self.uri:  # which follows a workspace that has moved
            return intact_champion(self.root, asset, CHAMPION)
        champion = self.aliased(asset, CHAMPION)
        return champion.number if champion and self.has_files(champion) else None

    def set_alias(self, version: Version, alias: str) -> None:
        with self.client() as client:
            client.set_registered_model_alias(version.name, alias, str(version.number))

    def drop_alias(self, asset: str, alias: str) -> None:
        with self.client() as client:
            client.delete_registered_model_alias(self.name_of(asset), alias)

    def tag(self, version: Version, **tags: str) -> None:
        with self.client() as client:
            for name, value in tags.items():
                client.set_model_version_tag(version.name, str(version.number), name, value)

    def record(self, version: Version, decision: str, reason: str, **figures: Any) -> None:
        now = datetime.now(UTC)
        entry = {
            "time": now.isoformat(timespec="seconds"),
            "decision": decision,
            "reason": reason,
            **figures,
        }
        self.tag(
            version,
            decision=decision,
            reason=reason,
            **{f"record.{now:%Y%m%dT%H%M%S.%f}": json.dumps(entry)},
        )

    @contextmanager
    def _downloaded(self, version: Version) -> Iterator[Path]:
        import mlflow
        from mlflow.exceptions import MlflowException

        if not version.digest:
            raise SensorgraphError(
                f"{version.asset} version {version.number} was not registered by sensorgraph. "
                "Promote one that `sensorgraph models` lists with a detector."
            )
        with tempfile.TemporaryDirectory() as scratch:
            with self.client():
                try:
                    folder = mlflow.artifacts.download_artifacts(
                        f"{version.source}/data/model", dst_path=scratch, tracking_uri=self.uri
                    )
                except (OSError, MlflowException) as error:
                    if UNREACHABLE.search(str(error)) and isinstance(
                        error, MlflowException | ConnectionError
                    ):
                        raise
                    cause = " ".join(_without_password(str(error)).split())[:LONGEST_CAUSE]
                    raise SensorgraphError(
                        f"{version.asset} {version}: its files cannot be read, as after its run "
                        f"was deleted ({cause}). Promote another version, or run again."
                    ) from None
            yield Path(folder)

    def load(self, version: Version) -> Model:
        if (copy := self._cache_folder(version)) and copy.is_dir():
            return Model.load(copy, self._renamed(version.asset))
        with self._downloaded(version) as folder:
            return Model.load(folder, self._renamed(version.asset))

    def _renamed(self, asset: str) -> dict[str, str]:
        return renamed_in(self.root, asset) if self.root else {}

    def has_files(self, version: Version) -> bool:
        """Return whether a version's files are still there.

        They belong to its run, which `mlflow gc` removes some time after it is deleted.
        """
        with self.client() as client:
            return bool(version.run_id and existing_run(client, version.run_id))

    def trial_of(self, version: Version) -> Model | None:
        """Load the model that was judged in a version's place, if its run has one."""
        with tempfile.TemporaryDirectory() as scratch, self.client() as client:
            if not self.has_files(version) or not client.list_artifacts(version.run_id, "trial"):
                return None
            return Model.load(
                client.download_artifacts(version.run_id, "trial", scratch),
                self._renamed(version.asset),
            )

    def load_uri(self, uri: str) -> Model:
        match = re.fullmatch(r"models:/([\w.-]+)(?:@([\w-]+)|/(\d+))", uri)
        if not match:
            raise SensorgraphError(
                f"{uri}: no such folder or model. Write models:/NAME@ALIAS or models:/NAME/VERSION."
            )
        # In a workspace, an asset's name means that workspace's own model.
        is_asset = self.root is not None and AssetPaths(self.root, match[1]).review.exists()
        self._names |= {} if is_asset else {match[1]: match[1]}
        version = (
            self.aliased(match[1], match[2]) if match[2] else self.version(match[1], int(match[3]))
        )
        if version is None:
            raise SensorgraphError(
                f"{uri}: the registry has no such model or alias. See `sensorgraph models`."
            )
        return self.load(version)

    def champion(self, asset: str) -> tuple[int, Model]:
        """Return the champion's version and model."""
        copy = self.cached_champion(asset)
        return copy.version, copy.load()

    def cached_champion(self, asset: str) -> CachedChampion:
        """Refresh the cached champion, and return it.

        Whatever is wrong with the registry, the champion that was last seen stands in.
        """
        try:
            self.refresh_cache(asset)
        except SensorgraphError as error:
            if self.last_known(asset) is None:
                raise
            log.warning("%s Using the last known champion.", error)
        known = self.last_known(asset)
        assert known is not None
        return known

    def last_known(self, asset: str) -> CachedChampion | None:
        """Return the workspace's copy of the champion.

        A promotion in this workspace changes it at once.
        """
        assert self.root is not None
        file = AssetPaths(self.root, asset).private("champion/current.json")
        if not file.exists():
            return None
        current = read_json(file)
        return CachedChampion(
            current["version"], file.with_name(current["digest"]), self._renamed(asset)
        )

    def trained_until(self, asset: str) -> Moment | None:
        """Return the newest row that the workspace's copy of the champion has learned from."""
        if (known := self.last_known(asset)) is None:
            return None
        note = read_champion_note(known.folder.with_name("current.json"))
        moment: Moment | None = note["trained_until"]
        return moment

    def refresh_cache(self, asset: str) -> None:
        """Bring the cached champion up to the alias, which may have been moved from elsewhere."""
        known, ask = self.last_known(asset), partial(self.aliased, asset, CHAMPION)
        if (
            known
            and not self.remote
            and known.folder.is_dir()
            and self.intact_champion(asset) == known.version
        ):
            return
        if (version := self.with_timeout(ask) if known else ask()) is None:
            where = "in the registry" if known else "yet"
            raise SensorgraphError(f"{asset} has no champion {where}. Run `sensorgraph run`.")
        is_cached = known and (known.version, known.folder) == (
            version.number,
            self._cache_folder(version),
        )
        if not (known and is_cached and known.folder.is_dir()):
            self.cache_champion(version)

    def with_timeout(self, ask: Callable[[], T]) -> T:
        """Ask the registry, and give up after a few seconds.

        A server may accept a connection and never answer, and no setting covers every kind of
        store.
        """
        import mlflow  # noqa: F401  (its import takes seconds, which are not the server's)

        try:
            return within_deadline(PATIENCE_SECONDS if self.remote else None, ask)
        except TimeoutError:
            raise TransientError(
                f"{_without_password(self.uri)}: "
                f"the registry does not answer in {PATIENCE_SECONDS} s."
            ) from None

    def _cache_folder(self, version: Version) -> Path | None:
        """Return where this workspace keeps the version's files while it is the champion, or the
        one before.
        """
        if self.root is None or not version.digest:
            return None
        return AssetPaths(self.root, version.asset).private("champion") / version.digest

    def fetch(self, version: Version) -> None:
        """Check that the registry's own files load, and keep them, so that nothing need download
        them again.
        """
        copy = self._cache_folder(version)
        with self._downloaded(version) as folder:
            Model.load(folder)
            if copy is None:
                return
            with FileLock(copy.with_name("lock")):
                if not copy.is_dir():
                    shutil.copytree(folder, copy.with_name("partial"), dirs_exist_ok=True)
                    copy.with_name("partial").rename(copy)

    def cache_champion(self, champion: Version) -> None:
        """Make it the model that stands in while the registry is down."""
        if (copy := self._cache_folder(champion)) is None or not copy.is_dir():
            self.fetch(champion)
        assert copy is not None
        trained_until = MODEL.read(copy / "model.json")["period"][1]
        current = {
            "version": champion.number,
            "digest": champion.digest,
            "trained_until": trained_until,
        }
        with FileLock(copy.with_name("lock")):
            write_json(copy.with_name("current.json"), current)
            # The copy before this one stays, as another process may be loading it.
            others = [
                folder for folder in copy.parent.iterdir() if folder.is_dir() and folder != copy
            ]
            for folder in sorted(others, key=lambda folder: folder.stat().st_mtime)[:-1]:
                shutil.rmtree(folder)


def existing_run(client: Any, run_id: str) -> Any:
    """Return a run, or None if it has been deleted."""
    run = _unless_missing(client.get_run, run_id)
    return run if run and run.info.lifecycle_stage == "active" else None


def _all_pages(search: Callable[..., Any], *arguments: Any) -> list[Any]:
    pages = [search(*arguments, max_results=1000)]
    while pages[-1].token:
        pages.append(search(*arguments, max_results=1000, page_token=pages[-1].token))
    return [found for page in pages for found in page]


def _unless_missing(get: Callable[[str], Any], name: str) -> Any:
    from mlflow.exceptions import MlflowException

    try:
        return get(name)
    except MlflowException as error:
        if error.error_code != "RESOURCE_DOES_NOT_EXIST":
            raise
        return None


def _without_password(text: str) -> str:
    return re.sub(r"(?<=://)[^/@\s]*@", "", text)


def _gist(cause: str) -> str:
    """Extract the innermost of the errors that HTTP and database libraries wrap in each other."""
    known = re.findall(
        r"\[Errno -?\d+\] [\w ]+|[\w ]*timed out|database is locked|(?:code|many) "
        r"50[234]|SSL[\w: ]+",
        cause,
    )
    return str(known[-1]).strip() if known else cause[:LONGEST_CAUSE]
