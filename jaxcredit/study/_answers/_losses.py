"""What may be lost."""

from jaxcredit import risk
from jaxcredit._core._text import amount, years
from jaxcredit.study._answers._evidence import Evidence, Losses
from jaxcredit.study._questions import Answer, Question

_MOST_OTHERS = 2


def loss(evidence: Evidence, losses: Losses) -> Answer:
    measure = str(risk.ExpectedShortfall(losses.level))
    tails = losses.figures.xs(measure, level="figure")
    lead = evidence.lead_among(list(tails.index))
    value, error = tails.loc[lead, ["value", "simulation_error"]]
    if lead in evidence.intervals and measure in evidence.intervals[lead].index:
        lower, upper = evidence.intervals[lead].loc[measure, ["lower", "upper"]]
        doubt = f"95% interval {amount(lower)} to {amount(upper)}"
    else:
        how = f"simulation error {amount(float(f'{error:.2g}'))}" if error > 1e-12 * value else "exact"
        doubt = f"{how}, if its parameters are right"
    mean = losses.figures.loc[(lead, str(risk.ExpectedLoss())), "value"]
    text = (
        f"That is the {measure} over {years(losses.horizon)} under {lead!r} ({doubt}), on an exposure of "
        f"{amount(losses.exposure)}. The expected loss is {amount(mean)}."
    )
    others = tails["value"].drop(lead)
    if len(others) > _MOST_OTHERS:
        text += f" Under the other models the shortfall is {amount(others.min())} to {amount(others.max())}."
    elif len(others):
        parts = (f"{amount(other)} under {name!r}" for name, other in others.items())
        text += f" The shortfall is {' and '.join(parts)}."
    verdict = f"{amount(value)} on average, in the worst {100 * (1 - losses.level):.6g}% of outcomes"
    return Answer(Question.LOSS, verdict, text, losses.section)
