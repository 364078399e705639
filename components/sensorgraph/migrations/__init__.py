"""Convert data that earlier releases stored to the current formats, when it is opened.

This is the only package that knows an older format. Its conversions work on plain JSON, arrays and
SQL, and write out the constants that applied at the time. They therefore keep working when the
classes that read the current format change.
"""
