"""The summary of a run: what is shown, how it is judged, the report, its plot and its command."""
