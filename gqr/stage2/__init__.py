"""The second stage: regressions across groups, on their summaries alone."""
