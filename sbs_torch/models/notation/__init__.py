"""Private: from what was heard of a voice to its written rhythm, metre and notes."""
