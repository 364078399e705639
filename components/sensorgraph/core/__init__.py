"""What every package uses: readings and scores, time, stretches of rows, array helpers, settings
and stored files.
"""
