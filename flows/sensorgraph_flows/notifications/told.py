"""Remember what people have been told of an asset's incidents."""

from dataclasses import dataclass, field

from sensorgraph.core.types import Json
from sensorgraph.incidents.incident import PRIORITIES, Incident, Priority

SILENCED = "silenced"
KEPT_ENDS = 500  # incidents that are known to have been told. An older one cannot flare up again


@dataclass
class Told:
    """Each attribute is by the incident's id.

    Attributes:
        opened: The latest message of each incident whose end is yet to be told.
        ended: The kind of each other one, or `SILENCED`.
        priorities: The highest that was told. One that has none counts as a warning.
    """

    opened: dict[str, Json] = field(default_factory=dict)
    ended: dict[str, str] = field(default_factory=dict)
    priorities: dict[str, Priority] = field(default_factory=dict)

    def has_risen(self, incident: Incident) -> bool:
        return incident.rank > PRIORITIES.index(self.priorities.get(incident.id, "warning"))

    def is_due(self, incident: Incident) -> bool:
        """Decide whether an incident that has shown is to be told.

        One that flares up is not told again, unless it is more urgent or has come to stay.
        """
        ended_as = self.ended.get(incident.id)
        if ended_as == SILENCED:  # its silence no longer holds
            return incident.needs_answer
        has_come_to_stay = ended_as != incident.kind == "lasting" and incident.priority != "notice"
        return ended_as is None or has_come_to_stay or self.has_risen(incident)

    def succeeding(self, message: Json) -> Json:
        """Add to a message the priority of the one before it, if that was another."""
        incident = message["incident"]
        earlier = self.opened.get(incident["id"], message)["incident"].get("priority")
        return (
            message if earlier == incident["priority"] else message | {"previous_priority": earlier}
        )

    def open(self, incident: Incident, message: Json) -> Json:
        """Note a message of an open incident, and return it as it is to be sent."""
        sent = self.succeeding(message)
        self.opened[incident.id] = message
        self.priorities[incident.id] = incident.priority
        return sent

    def close(self, incident: Incident, ended_as: str) -> None:
        self.opened.pop(incident.id, None)
        self.ended[incident.id] = ended_as
        self.priorities[incident.id] = incident.priority
        for name in [name for name in self.ended if name not in self.opened][:-KEPT_ENDS]:
            self.forget(name)

    def forget(self, name: str) -> None:
        for part in (self.opened, self.ended, self.priorities):
            part.pop(name, None)
