"""Judging rows one by one against a fitted model, for the estimator. No row affects another."""
