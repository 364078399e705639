"""Enter the incidents of an asset's live rows in the ledger, and leave messages of them."""

import logging
from collections.abc import Sequence
from functools import cached_property

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.time import tick_of
from sensorgraph.core.types import Json
from sensorgraph.history.row_store import RowStore
from sensorgraph.incidents.answers import open_ledger, update_review, watched
from sensorgraph.incidents.incident import Incident
from sensorgraph.incidents.ledger import Ledger
from sensorgraph.incidents.review import Review
from sensorgraph.incidents.sightings import Sightings
from sensorgraph.incidents.silences import dismissals_among
from sensorgraph.lifecycle.recorder import dismissals_on_clock
from sensorgraph_flows.notifications import incident_messages
from sensorgraph_flows.notifications.channels import Channel
from sensorgraph_flows.notifications.incident_messages import MessageContext

log = logging.getLogger("sensorgraph")


class IncidentReporter:
    def __init__(self, store: RowStore, channels: Sequence[Channel]) -> None:
        self.store, self.paths, self.channels = store, store.paths, channels
        self._review_stamp: tuple[int, int] | None = None
        self._answered: list[Incident] = []  # as the review had them then

    @cached_property
    def ledger(self) -> Ledger:
        return open_ledger(self.paths.root, [self.paths.asset])

    def enter(
        self, sightings: Sightings, context: MessageContext, rescored_after: int | None = None
    ) -> list[Json]:
        """Enter some sightings, and return the messages of all that showed since, whoever found
        them first.

        The rows that were `rescored_after` a tick have changed, so what was seen in them before no
        longer holds.
        """
        asset, since, until = self.paths.asset, sightings.since, sightings.until
        with watched(self.ledger, self.paths, self.store.journal):
            withdrawn = (
                []
                if rescored_after is None
                else self.ledger.correct(asset, sightings, rescored_after)
            )
            if withdrawn and self.paths.review.exists():  # or it would bring them back
                update_review(self.ledger, self.paths)
            self.ledger.record(asset, sightings)
        news = [
            found
            for found in self.ledger.incidents(
                asset, seen_since=sightings.start if since is None else since + 1
            )
            if sightings.is_on_the_clock_of(found)
            and not found.hindsight
            and (since is None or tick_of(found.seen) > since)
            and tick_of(found.raised)
            <= max([until or 0, *(tick_of(one.seen) for one in sightings.incidents)])
        ]
        return self.tell(news, context, withdrawn)

    def tell(
        self, news: Sequence[Incident], context: MessageContext, withdrawn: Sequence[Incident] = ()
    ) -> list[Json]:
        """Leave messages of the `news`, and of the ends of incidents that were told.

        Returns those.
        """
        told = incident_messages.open_announcements(self.paths).keys() - {one.id for one in news}
        known = [*(self.ledger.named(told) if told else ()), *news]
        if not known and not withdrawn:
            return []
        return incident_messages.announce(
            self.paths, known, {one.id for one in news}, context, self.channels, withdrawn
        )

    def dismissed(self, timed: bool, recording: str | None = None) -> list[Incident]:
        """Return the dismissed incidents.

        They come from the review, so that scoring never waits for the ledger.
        """
        try:
            status = self.paths.review.stat()
            if (stamp := (status.st_mtime_ns, status.st_size)) != self._review_stamp:
                self._review_stamp = stamp
                self._answered = dismissals_among(Review.load(self.paths).incidents)
        except FileNotFoundError:
            pass
        except SensorgraphError as error:  # it scores all the same
            log.warning("%s", error)
        return dismissals_on_clock(self._answered, timed, recording)
