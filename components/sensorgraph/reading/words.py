"""The words that exports use for columns, states and labels. All are compared in lower case."""

import re


def _any(words: str) -> re.Pattern[str]:
    return re.compile(f"(?:{'|'.join(words.split())})")


_TIME = "t ts _?time time.?stamp date.?time date.(and|&).time epoch unix.?(time|timestamp)? t_stamp elapsed"
_TIME += " zeit zeitstempel uhrzeit heure hora horodatage (event|local|utc|sample).?(time|timestamp)"
_SUFFIX = r"(?:[ _]*[(\[][^)\]]*[)\]]|[ _](?:utc|local|ns|us|ms|s|sec|seconds|min|minutes|h))?"
TIME = re.compile(_any(_TIME).pattern + _SUFFIX)
DATE = re.compile(_any("date datum fecha day").pattern + _SUFFIX)
COUNTER = _any(r"row row.?(id|no|number) index idx # no\.? id column_1")

LABEL = _any(r"labels? attack att_flag anomaly is.?(anomaly|attack|fault) normal/attack attack.lab(el|le).*")
MAYBE_LABEL = _any("anomalous anomalies fault outlier class target ground.?truth")
NOT_A_SENSOR = _any(r"attack_p\d changepoint (anomaly|attack|fault).?(label|type|class)")
START, END = _any("(start|begin|from)(.?(time|date|row))?"), _any("(end|stop|to|until)(.?(time|date|row))?")

SENSOR = _any("path tag tag.?(name|path|id) series sensor(.?(name|id))? name metric variable signal point")
VALUE = _any("_?value val reading")
QUALITY = _any("quality quality.?code status")
GOOD = r"^(good.*|ok|true|valid|(19[2-9]|2[0-4]\d|25[0-5])(\.0)?)$"  # 192 to 255 in OPC DA and Ignition

STATES = dict.fromkeys(["on", "true", "open", "opened", "running", "run", "active", "yes", "started"], 1.0)
STATES |= dict.fromkeys(["off", "false", "closed", "close", "stopped", "stop", "inactive", "no"], 0.0)
STATUS = re.compile(
    r"bad|time.?out|scan off|fail|no (good )?data|shutdown|^quality |^#|^[+-]?(nan?|n/a|null|none|inf|-+)$"
)

NOTHING_NEW = ["null", "NULL", "undefined"]  # Grafana's empty cells

NORMAL_WORDS = {"normal", "false", "no", "ok", "noattack", "good", "healthy"}
ANOMALOUS_WORDS = {"attack", "anomaly", "anomalous", "abnormal", "fault", "faulty", "true", "yes"}
UNKNOWN_WORDS = {"", "unknown", "nan", "na", "n/a", "null", "none", "?", "-"}

SUMMARY = re.compile(r"(grand )?(totals?|sum|average|avg|mean|min|max|minimum|maximum|count):?")

NUMBER = re.compile(r"[-+\u2212]?[.,]?\d[\d.,'\u00a0\u202f ]*(?:[eE][-+]?\d+)?")
MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
DATE_LIKE = re.compile(
    rf"(?i)(?:[a-z]{{3,9}},? )?(?:\d{{1,4}}([-/.])\d{{1,2}}\1\d{{1,4}}\b|\d{{4}}-\d\d-\d\dT|\d{{8}}[T ]\d"
    rf"|\d{{1,2}}\.?[- /]?(?:{MONTH})[a-z]*\.?[- /,]*\d\d|(?:{MONTH})[a-z]*\.? +\d{{1,2}},? \d\d)"
)
CLOCK_LIKE = re.compile(r"\d{1,2}:\d\d")
DIGITS = re.compile(r"\d+")


def is_time(cell: str) -> bool:
    grouped_number = re.fullmatch(r"\d{1,3}(\.\d{3})+(,\d+)?", cell)
    return bool((DATE_LIKE.match(cell) and not grouped_number) or CLOCK_LIKE.match(cell))


def names_time(name: str) -> bool:
    if re.fullmatch(r"ts?[ _]*[(\[].*[°ckf][)\]]", name) and "sec" not in name:  # T (°C)
        return False
    return bool(TIME.fullmatch(name) or DATE.fullmatch(name))
