"""The merge stage: partials to state, results and alerts."""
