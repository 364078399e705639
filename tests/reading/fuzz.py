"""Feed the reader damaged files.

It may read one or refuse it, but must not crash, stall or fill the memory.
"""

import argparse
import gzip
import io
import logging
import random
import resource
import signal
import tempfile
import time
import traceback
import zipfile
from collections import Counter
from pathlib import Path

import polars as pl

import sensorgraph

CASES = Path(__file__).parents[1] / "cases"
LONGEST_SECONDS = 60  # a column of words takes up to 10 ms, and a file may have 5,000
MOST_BYTES, SEED_LINES = 1 << 30, 40
MARKS = [bytes([mark]) for mark in b',;\t \n\r"\0#-:./{[]\xff%']
VALUES = [
    b"",
    b"0",
    b"9" * 30,
    b"1e999",
    b"nan",
    b"null",
    b"true",
    b"Bad Input",
    b"[1]",
    b'{"a":{}}',
    b"\\ud83d",
]
NAMES = [
    b"time",
    b"year",
    b"month",
    b"day",
    b"hour",
    b"tag",
    b"value",
    b"status",
    b"quality",
    b"label",
    b"Total",
]
TIMES = [
    b"2025-04-14",
    b"0000-00-00",
    b"9999-12-31 23:59:60",
    b"06:00",
    b"+99:99",
    b" CEST",
    b"20250414060000",
]
TOKENS = [
    *MARKS,
    *VALUES,
    *NAMES,
    *TIMES,
    b"46094.5",
    b"sep=;\n",
    *(letter.encode() for letter in "٣²°İ\u2028"),
]


class Stalled(BaseException):
    pass


def seeds() -> list[bytes]:
    """Return the tests' exports, cut short so that more are tried, and one of them in other
    formats.
    """
    found = []
    for file in sorted(path for path in CASES.glob("*/**/*.*") if path.suffix != ".pyc"):
        content = file.read_bytes()
        content = content.decode("utf-16").encode() if content.startswith(b"\xff\xfe") else content
        lines = content.splitlines(keepends=True)
        is_whole = content.startswith((b"PK", b"{\n", b"["))
        found.append(
            content if is_whole else b"".join(lines[:SEED_LINES] + lines[SEED_LINES:][-4:])
        )
    frame = sensorgraph.read(CASES / "mode-words/train.csv")[:SEED_LINES]
    nested = frame.with_columns(
        a=pl.concat_list(pl.nth(1)), b=pl.struct(pl.nth(1)), c=pl.nth(0) - pl.nth(0).min()
    )
    for write in (frame.write_parquet, nested.write_parquet, frame.write_excel, frame.write_json):
        write(buffer := io.BytesIO())
        found += [buffer.getvalue()] * 3
    return found


def damaged(content: bytes, others: list[bytes], chance: random.Random) -> bytes:
    # or hardly any damage would get past the checksums
    if content.startswith(b"PK") and chance.random() < 0.8:
        with (
            zipfile.ZipFile(io.BytesIO(content)) as old,
            zipfile.ZipFile(buffer := io.BytesIO(), "w") as new,
        ):
            chosen = chance.choice(old.namelist())
            for name in old.namelist():
                new.writestr(
                    name,
                    damaged(old.read(name), others, chance) if name == chosen else old.read(name),
                )
        return buffer.getvalue()
    for _ in range(chance.choice([1, 1, 2, 4, 8])):
        content = _edited(content, chance.choice(others), chance)
    forms = [content, gzip.compress(content, 1), content.decode("latin-1").encode("utf-16")]
    return chance.choices(forms, [30, 1, 1])[0]


def _edited(content: bytes, other: bytes, chance: random.Random) -> bytes:
    at, token = int(len(content) * chance.random() ** chance.choice([1, 4])), chance.choice(TOKENS)
    lines, piece = (
        content.splitlines(keepends=True) or [b""],
        content[at : at + chance.choice([1, 1, 2, 4, 10])],
    )
    line = int(len(lines) * chance.random() ** 2)
    edits = [
        content[:at] + token + content[at + len(piece) :],
        content[:at] + token * chance.choice([1, 1, 3, 5000]) + content[at:],
        content[:at] + chance.randbytes(len(piece)) + content[at + len(piece) :],
        content.replace(piece or b",", token),
        content[:at],
        b"".join(lines[:line] + lines[line + chance.choice([1, 5, 30]) :]),
        b"".join(
            [
                *lines[:line],
                *other.splitlines(keepends=True)[: chance.choice([1, 3, 40])],
                *lines[line:],
            ]
        ),
    ]
    return chance.choice(edits)[: 1 << 20]


def outcome_of(file: Path) -> str:
    """Read a file, and return "read", "refused", or the place of what went wrong."""
    signal.alarm(LONGEST_SECONDS)
    try:
        sensorgraph.read(file)
    except BaseException as error:  # a panic in Rust is no `Exception`
        is_refusal = isinstance(error, sensorgraph.SensorgraphError)
        if isinstance(error, KeyboardInterrupt):
            raise
        if is_refusal and not error.__cause__:  # with one, it was caught only by the last resort
            return "refused"
        cause = error.__cause__ if is_refusal else error
        last = [
            frame
            for frame in traceback.extract_tb(cause.__traceback__)
            if "/sensorgraph/" in frame.filename
        ][-1]
        return f"{type(cause).__name__} in {Path(last.filename).stem} {last.lineno}"
    finally:
        signal.alarm(0)
    return "read"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--results",
        type=Path,
        default=Path(tempfile.gettempdir(), "sensorgraph-fuzz"),
        help="the files that it fails on go here",
    )
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)

    def stalled(*_: object) -> None:
        raise Stalled

    signal.signal(signal.SIGALRM, stalled)
    arguments.results.mkdir(parents=True, exist_ok=True)
    chance, contents, outcomes, slowest = random.Random(arguments.seed), seeds(), Counter(), 0.0
    # it is left if we abort
    file, end = arguments.results / "current", time.monotonic() + 60 * arguments.minutes
    while (start := time.monotonic()) < end:
        file.write_bytes(damaged(chance.choice(contents), contents, chance))
        outcome, peak = outcome_of(file), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss << 10
        if peak > MOST_BYTES:
            raise SystemExit(f"{file} took {peak / 1e9:.1f} GB")
        if outcome not in ("read", "refused") and outcome not in outcomes:
            print(file.rename(arguments.results / outcome), flush=True)
        outcomes[outcome], slowest = outcomes[outcome] + 1, max(slowest, time.monotonic() - start)
    print(f"{dict(outcomes)}; at most {slowest:.1f} s and {peak / 1e9:.2f} GB")
    raise SystemExit(bool(outcomes.keys() - {"read", "refused"}))


if __name__ == "__main__":
    main()
