"""A JSON format with the steps that lead to it from each earlier version."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.storage import read_versioned_json, write_json
from sensorgraph.core.types import Json


@dataclass(frozen=True)
class JsonFormat:
    """Reads any version of one kind of file as the current version, and writes the current one.

    Args:
        steps: The first converts version 1 to version 2, the second converts 2 to 3, and so on.
            To change the format, append a step.
    """

    steps: Sequence[Callable[[Json], Json]]

    @property
    def version(self) -> int:
        return len(self.steps) + 1

    def read(self, path: Path) -> Json:
        """Return the file's content in the current version. The file itself is not changed."""
        version, content = read_versioned_json(path, self.version)
        try:
            for step in self.steps[version - 1 :]:
                content = step(content)
        except (KeyError, TypeError, ValueError) as error:
            raise SensorgraphError(
                f"{path}: the file is damaged, and cannot be converted from format {version} "
                f"({error!r}). Restore it."
            ) from None
        return content

    def write(self, path: Path, content: Mapping[str, Any]) -> None:
        write_json(path, content, self.version)
