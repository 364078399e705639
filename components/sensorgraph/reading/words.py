"""The words that exports use for columns, states and labels. All are compared in lower case."""

import re

from sensorgraph.core.names import key


def _any(words: str) -> re.Pattern[str]:
    return re.compile(f"(?:{'|'.join(words.split())})")


_TIME = (
    "t ts _?time time.?stamp date.?time date.(and|&).time epoch unix.?(time|timestamp)? t_stamp "
    "elapsed"
)
_TIME += (
    " zeit zeitstempel uhrzeit heure hora horodatage (event|local|utc|sample).?(time|timestamp) "
    "@timestamp x_value"
)
_SUFFIX = r"(?:[ _]*[(\[][^)\]]*[)\]]|[ _](?:utc|local|ns|us|ms|s|sec|seconds|min|minutes|h))?"
TIME = re.compile(_any(_TIME).pattern + _SUFFIX)
DATE = re.compile(_any("date datum fecha day").pattern + _SUFFIX)
TIME_WITHIN = re.compile("time|stamp|clock|dat(e|um)|zeit|(^|_)ts$|(updated|changed|_at)$")
TIME_PARTS = {
    "year": _any("#?(year|yr|yyyy|yy|jahr|ano|année)"),
    "month": _any("month mon mo mm monat mes mois"),
    "day": _any("day dy dd tag dia jour"),
    "day of year": _any("doy jday julian.?day day.?of.?year"),
    "hour": _any("hour hr hh hhmm hour.?minute stunde"),
    "minute": _any("minute min mn"),
    "second": _any("second sec ss sekunde"),
}
RUN_OF_DIGITS = re.compile(
    r"^(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])([0-2]\d([0-5]\d([0-5]\d(\.?\d{3})?)?)?)?$"
)
UNIT = re.compile(
    r"[\[(].*[\])]|.*[°%].{0,3}|\w{1,4}/\w{1,4}|[kmµ]?(w|wh|v|a|hz|pa|bar|va|var)|rpm|psi|deg.?[cf]?|[-\d.]+"
)
COUNTER = _any(r"row row.?(id|no|number) index idx # no\.? id column_1")
# These are row numbers only if they go up one by one.
MAYBE_COUNTER = _any(
    r"(rec|record|seq|sequence|sample|scan|line|entry|row)(.?(no|nr|num|number))?\.? n nr\.? num"
)
ID = re.compile(
    r"(?i:(.*[\W_])?(id|uuid|serial(.?(no|number))?)|(tag|point|device|sensor|machine)id)|.*[a-z]I[dD]"
)
REMARK = _any("comments? remarks? notes? annotations? events? markers? kommentar bemerkung")

LABEL = _any(
    r"labels? attack att_flag anomaly is.?(anomaly|attack|fault) normal/attack attack.lab(el|le).*"
)
MAYBE_LABEL = _any("anomalous anomalies fault outlier class target ground.?truth")
# Within a longer name. A plain `fault` there is a machine's own alarm bit, as in `Pump 2 fault`.
LABEL_WITHIN = re.compile(
    r"(?<![a-z])(ground.?truth|label(s|l?ed)?|anomal(y|ies|ous)|attack|outlier|abnormal)(?![a-z])|^((is|has|machine).?)?(fault|faulty|failure)(.?(flag|indicator|occurred))?$|^(truth|gt|y.?true)$"
)
NOT_A_SENSOR = _any(r"attack_p\d changepoint (anomaly|attack|fault).?(label|type|class|number)")
START = _any("(start|begin|from)(.?(time|date|row))?")
END = _any("(end|stop|to|until)(.?(time|date|row))?")

SENSOR = _any(
    "path tag tag.?(name|path|id) series sensor(.?(name|id))? name metric variable signal point"
)
VALUE = _any("_?value val reading")
# These only count beside what the shape of the table shows.
MAYBE_SENSOR = _any(
    r".*(tag|entity|var|variable|item|point|channel|param|parameter|metric|sensor|signal"
    r"|topic|node|device)(.?(id|name|no|key|index))? key measurement"
)
BARE_VALUE = _any(
    r"_?values? (mess)?wert val reading state result valeur valor data v (sensor|column)_\d+"
)
MAYBE_VALUE = re.compile(f"{BARE_VALUE.pattern}|.*value")
NAME = re.compile("name|label|desc|alias|bezeichnung")
MACHINE = _any(r".*(node|device|machine|host).*")
GENERIC = _any(r"(sensor|column|col|channel|ch|signal|feature|value|var|tag)[ _]?\d+")
LOGGING_STEP = _any("interval")
LOGGER_MARK = r"^\$.*\$$"  # such as $RT_OFF$, among the tags

QUALITY = _any("quality quality.?code status")
TRUE_IS_GOOD = _any("(is.?)?(valid|good|ok) validity g(ü|ue)ltig(keit)?")
TRUE_IS_BAD = _any("(is.?)?(invalid|bad|questionable)")
MAYBE_QUALITY = _any(
    "(opc|data).?quality qualit(y|ät|é).?(flag|code)? status.?code (q|qc).?(flag|code) qc flags?"
)
STATUS_WITHIN = re.compile(
    r".*(status|qualit|g(ü|ue)te).*|(.*[\W_])?(stat|sts|qual|qlty|qc|q)(.?(code|flag))?"
)
GOOD = re.compile("good.*|ok|true|valid")
# such a reading is sound, and matters most
OVER_A_LIMIT = re.compile(r"(hi(gh)?|low?){0,2}[ _-]?(alarm|warn(ing)?)?")

STATES = dict.fromkeys(
    ["on", "true", "open", "opened", "running", "run", "active", "yes", "started"], 1.0
)
STATES |= dict.fromkeys(
    ["off", "false", "closed", "close", "stopped", "stop", "inactive", "no"], 0.0
)
STATUS = re.compile(
    r"bad|time.?out|scan off|fail|no (good )?data|shutdown|^quality "
    r"|^#|^[+-]?(nan?|n/a|null|none|inf|-+)$"
)

NOTHING_NEW = ["null", "NULL", "undefined"]  # Grafana's empty cells

NORMAL_WORDS = {"normal", "false", "no", "ok", "noattack", "good", "healthy"}
ANOMALOUS_WORDS = {"attack", "anomaly", "anomalous", "abnormal", "fault", "faulty", "true", "yes"}
UNKNOWN_WORDS = {"", "unknown", "nan", "na", "n/a", "null", "none", "?", "-"}

SUMMARY = re.compile(r"(grand )?(totals?|sum|average|avg|mean|min|max|minimum|maximum|count):?")

NUMBER = re.compile(r"[-+\u2212]?[.,]?\d[\d.,'\u00a0\u202f ]*(?:[eE][-+]?\d+)?")
WITH_UNIT = re.compile(r"[-+]?[\d.,]*\d\s*[%°a-zµ][^\s_.-]{0,7}$")
MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
DATE_LIKE = re.compile(
    rf"(?i)(?:[a-z]{{3,9}},? "
    rf")?(?:\d{{1,4}}([-/.])\d{{1,2}}\1\d{{1,4}}\b|\d{{4}}-\d\d-\d\dT|\d{{8}}[T "
    rf"_]\d|\d{{1,2}}\.?[- /]?(?:{MONTH})[a-z]*\.?[- /,]*\d[\d:]|(?:{MONTH})[a-z]*\.?[- "
    rf"/]+\d{{1,2}}[-/, ]+\d[\d:]|\d\d?[-/.]\d\d?\.? +\d\d?:\d)"
)
CLOCK_LIKE = re.compile(r"\d\d?:\d(\d|:\d)")
DIGITS = re.compile(r"\d+")


def is_time(cell: str) -> bool:
    grouped_number = re.fullmatch(r"\d{1,3}(\.\d{3})+(,\d+)?", cell)
    return bool((DATE_LIKE.match(cell) and not grouped_number) or CLOCK_LIKE.match(cell))


def surely_time(name: str) -> bool:
    """Return whether a name can only be a time's.

    T or Day is more often a temperature or a weekday.
    """
    return names_time(key(name)) and key(name) not in ("t", "ts", "day")


def time_part(name: str) -> str | None:
    """Return which part of a time a column is named for, such as `year`."""
    return next(
        (part for part, pattern in TIME_PARTS.items() if pattern.fullmatch(key(name))), None
    )


def names_time(name: str) -> bool:
    if re.fullmatch(r"ts?[ _]*[(\[].*[°ckf][)\]]", name) and "sec" not in name:  # T (°C)
        return False
    return bool(TIME.fullmatch(name) or DATE.fullmatch(name))
