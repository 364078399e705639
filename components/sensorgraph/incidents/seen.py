"""Check that a person who answers an incident has seen it as it is stored."""

import json
from dataclasses import dataclass

from sensorgraph.core.errors import Conflict, SensorgraphError
from sensorgraph.core.time import tick_of
from sensorgraph.incidents.incident import Incident, Scope


@dataclass(frozen=True)
class Seen:
    """An incident as a person saw it. What is None is taken to be as it is stored."""

    id: str
    scope: Scope | None = None
    verdicts: int | None = None  # how many it had

    def check(self, stored: Incident) -> None:
        if self.scope and not _could_have_shown(stored, self.scope):
            raise SensorgraphError(
                f"the incident {stored.id} never looked like that. Look at it again."
            )
        if self.verdicts is not None and len(stored.verdicts) > self.verdicts:
            answer = stored.verdicts[-1].answer
            meanwhile = f"was answered {answer!r}" if answer else "had its answer withdrawn"
            raise Conflict(
                f"the incident {stored.id} {meanwhile} meanwhile, so nothing was changed. "
                "Look at it again."
            )


def _could_have_shown(incident: Incident, saw: Scope) -> bool:
    try:
        json.dumps(saw.to_json(), allow_nan=False)
        until = tick_of(saw.until)
    except (ValueError, OverflowError):
        return False
    return type(saw.until) is type(incident.start) and tick_of(incident.start) <= until <= tick_of(
        incident.seen
    )
