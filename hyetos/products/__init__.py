"""What hydrologists make of members: exceedance probabilities and catchment totals."""
