"""The questions that a report opens with."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum

MOST_ANSWERS = 6


class Question(Enum):
    """In the order in which they are answered. A study that settles more than six shows the first."""

    RANK = "Does the model rank obligors by risk?"
    LEVEL = "Is its level right?"
    CLUSTERING = "Do defaults cluster more than a model allows?"
    CHOICE = "Which model should be used?"
    LOSS = "What may be lost?"
    DRIVER = "What moves that risk?"
    GRADES = "Are the PDs high enough in every grade?"
    VARIANT = "Which variant forecasts best?"
    REGIMES = "Are there regimes of high and low risk?"
    REGIME_NOW = "Which regime holds now?"
    COMOVEMENT = "How closely do firms' risks move together?"
    COVARIANCES = "Does that change with the regime?"
    FACTORS = "What moves the mean risk?"
    CORRELATION = "How correlated are defaults?"
    INTENSITIES = "What intensities do the PDs imply?"
    DISTANCES = "How far are firms from default?"


@dataclass(frozen=True)
class Answer:
    """A short answer. The findings of its section say the same at length.

    Attributes:
        verdict: a few words, without a full stop.
        evidence: a sentence or two, with the number and its uncertainty.
        section: the title of the section that it links to.
    """

    question: Question
    verdict: str
    evidence: str
    section: str

    def __str__(self) -> str:
        return f"{self.question.value} {self.verdict}. {self.evidence}"

    def record(self) -> dict[str, str]:
        return {"question": self.question.value, "verdict": self.verdict, "evidence": self.evidence}


def first_screen(answers: Iterable[Answer]) -> list[Answer]:
    order = list(Question)
    return sorted(answers, key=lambda answer: order.index(answer.question))[:MOST_ANSWERS]
