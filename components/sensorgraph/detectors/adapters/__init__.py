"""Adapters for the detectors that users bring: plain classes, PyOD and scikit-learn estimators,
torch modules.
"""
