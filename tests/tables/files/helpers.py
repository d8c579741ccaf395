import pandas as pd


def values(series):
    """A column as a list, with None for what is missing."""
    return [None if pd.isna(value) else value for value in series]


def rows(frame):
    """A frame as lists, with None for what is missing."""
    return [values(row) for row in frame.itertuples(index=False)]
