"""The ledger of incidents and verdicts, and what the next training learns from them."""
