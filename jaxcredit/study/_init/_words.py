"""What the names of columns, and the labels in them, suggest. Content decides; these only tip the balance."""

import re
import unicodedata

from jaxcredit.data._panels._events import DEFAULTED, EXITED, SURVIVED

OBLIGOR = (
    "obligor|firm|company|co|issuer|borrower|customer|client|counterparty|debtor|entity|bank|loan|account|facility|"
    "contract|gvkey|permno|permco|cert|rssd|lei|cusip|isin|ticker|tic|name|conm"
)
IDENTIFIER = (
    r"\w*id|identifier|key|ref|reference|nr|no$|number$|num$|gvkey|permno|permco|cert|\w*rssd|lei|cik|cusip|isin|"
    "sedol|duns|siren|iban|ein|ssn|phone"
)
# Ordinary words that end as `loanid` does.
NO_IDENTIFIER = r"\w*paid|\w*liquid|\w*valid|bid|mid|grid|acid|covid|hybrid"
CODE = (
    r"naics\w*|sic\w?|gics|nace|isic|gsector|ggroup|gind|gsubind|zip\w*|post(al)?code|postal|fips|msa|code|cd|fyr|"
    "exchg|stko|branch|region|state|country|sector|industry|segment|type|purpose|product|category|currency"
)
GROUP = "group|sector|industry"
ROW_NUMBER = r"^(unnamed( \d+)?|column \d+|index|level 0|row( (id|no|number))?|obs)$|^$"

PERIOD = (
    r"period|snapshot|as ?of|report\w*|repdte|datadate|statement|observation|month|quarter|qtr|f?year|yr|fy|week|"
    "yyyymm|ym|time|t"
)
DATE = r"\w*date|\w*dte|dt|datum|day|when"
OTHER_DATE = (
    r"orig\w*|open\w*|start|issue|maturity|birth|dob|found\w*|incorp\w*|ipo\w*|vintage|payment|due|next|load\w*|"
    r"updated?|extract\w*|rdq|publi\w*"
)
MEASURED_AT_END = r"snapshot|as ?of|report\w*|repdte|datadate|statement|end|eom|eop|balance|closing"

DEFAULT = (
    r"default\w*|dflt|def|fail\w*|bankrupt\w*|insolven\w*|charged? ?offs?|writ(e|ten) ?offs?|npl|npe|bad|"
    r"distress\w*|liquidat\w*|foreclos\w*|ausfall|ausgefallen|konkurs|defaut|impago"
)
OUTCOME = "event|status|state|outcome|target|label|flag|y|reason|type|dlrsn"
END = rf"{DEFAULT}|event|exit\w*|delist\w*|delet\w*|dldte|clos(ing|ed|ure)s?|filing|filed|petition"
NOT_OUTCOME = r"marital|employ\w*|prior|prev\w*|past|history|ever|probability|prob|pd|rate|parent|guarantor"
AHEAD = r"next|ahead|fwd|forward|following|within|t ?1|\d+ ?(m|y|yr|months?|years?)"
AFTERMATH = r"recover\w*|lgd|(charged?|writ(e|ten)) ?offs?|workout|(realised|realized) loss|loss amount"
OTHER_MODEL = rf"pd|edf|({DEFAULT}) prob\w*|prob\w* (of )?({DEFAULT})"
RATING = r"rating|grade|splticrm"
ASSETS = r"^(at|atq|ta|assets?|total ?assets?|assets? total|tot assets)$"

_LABELS = {
    # First, so that "not defaulted" is no default.
    SURVIVED: rf"(no|non|not|never) ?({DEFAULT})|^(0|n|no|false|none|ok)$",
    DEFAULTED: rf"{DEFAULT}|non ?performing|non ?accrual|ch(apter)? ?(7|11)|receivership|administration|loss|dead|reo",
    EXITED: (
        r"pre ?pa\w*|paid|payoff|repaid|closed|matured|merge\w*|acqui\w*|m a|takeover|sold|delist\w*|withdrawn|"
        r"refinanc\w*|exit\w*|private|lbo|buyout|redeemed|settled|left|censored"
    ),
}
_ALIVE = r"current|active|alive|live|performing|surviv\w*|open|good|healthy|solvent|late|delinq\w*|dpd|arrears|watch\w*"


def spoken(name: object) -> str:
    """'CustomerID' and 'customer_id' as 'customer id'."""
    plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", str(name)))
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])|(?<=[A-Za-z])(?=\d)", " ", plain)
    return re.sub(r"[\W_]+", " ", spaced).strip().lower()


def says(name: object, words: str) -> bool:
    """Whether a name holds one of these whole words."""
    return re.search(rf"(?<!\w)(?:{words})(?!\w)", spoken(name)) is not None


def names_identifier(name: object) -> bool:
    return says(name, IDENTIFIER) and not says(name, NO_IDENTIFIER)


def event_code(label: str) -> int | None:
    """What a label of an event column means, if it is a usual word."""
    for code, words in (*_LABELS.items(), (SURVIVED, _ALIVE)):
        if says(label, words):
            return code
    return None
