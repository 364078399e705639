"""The record that a model keeps of the verdicts that its training followed."""

from collections.abc import Mapping, Sequence
from typing import Literal

Answer = Literal["fault", "normal", "dismiss"]
ANSWERS: tuple[Answer, ...] = ("fault", "normal", "dismiss")
HARMLESS: tuple[Answer, ...] = ("normal", "dismiss")
# By incident id, the answer that a training followed. None: it withheld the rows, as there was no
# answer yet.
LearnedVerdicts = Mapping[str, Answer | None]
UNANSWERED = "unanswered"


def verdicts_to_json(verdicts: LearnedVerdicts) -> list[str]:
    """Write verdicts as models and references store them: `["9eab3d52 normal", ...]`."""
    return [f"{incident} {answer or UNANSWERED}" for incident, answer in verdicts.items()]


def verdicts_from_json(stored: Sequence[str]) -> LearnedVerdicts:
    answers: dict[str, Answer | None] = {UNANSWERED: None, **{answer: answer for answer in ANSWERS}}
    return {incident: answers[word] for incident, word in map(str.split, stored)}
